"""Changes of the draws: what the `importance` method lists under `shifts`. Automatic tuning writes these.

Every draw of a model is a standard normal, or for `uniform()` that normal's quantile. A shift moves their means.
Draws are numbered as the engine lays them out: the normals, and then the uniforms.
"""

from typing import Annotated

from pydantic import Field

from raretail_engine.spec.fields import Count, Fraction, Index, Label, NonNegative, Positive, Real, Reals, Table

MAX_SHIFTS = 2000
MAX_KICKS = 3


class Push(Table):
    """Moves one draw by `rates` times the root of dt at every step: linear between `times`, and 0 outside them."""

    draw: Index
    times: Reals
    rates: Reals


class Move(Table):
    """Moves one draw, once."""

    draw: Index
    by: Real


class DrawShift(Table):
    """One law in the mixture that particles are drawn from, or several that are copies of each other."""

    share: Fraction = Field(description="Of the particles. What all shifts leave is drawn from the model's own law")
    route: Label = Field("", description="Results tell routes apart by this name")
    initial: list[Move] = Field([], description="Of the draws for the initial state")
    initial_scale: Annotated[Positive, Field(ge=1, le=100)] = Field(1.0, description="Widens all of those instead")
    pushes: list[Push] = Field([], description="Of the draws of the steps")
    kick: list[Move] = Field([], description="Of the draws of the one step that begins at `kick_time`")
    kick_time: Real = 0.0
    kicks: Annotated[Count, Field(le=MAX_KICKS)] = Field(
        1, description="A particle gets this many of the kick's copies"
    )
    copies: Count = Field(1, description="Each `spacing` earlier than the last: of the kick, or else of the pushes")
    spacing: NonNegative = 0.0
    rotations: bool = Field(False, description="Also at every turn of the model's rings")
