"""Why a run stopped short, in words."""

from raretail_engine.equations.kernels.layout import SUCCESS
from raretail_engine.particles.memory import RunMemory
from raretail_engine.particles.structures import Clock, Status


def _failing_step(memory: RunMemory, pause_step: int) -> int:
    """A tile that fails is left as it was, so single steps find the moment."""
    slot = int(memory.now.clock[Clock.FAILED_SLOT])
    step = int(memory.now.clock[Clock.STEP]) + 1
    while step < pause_step and memory.states.advance(slot, slot + 1, step - 1, step) == SUCCESS:
        step += 1
    return step


def failure(memory: RunMemory, status: Status, pause_step: int) -> str:
    problem = memory.simulation.problem
    step = _failing_step(memory, pause_step) if status == Status.BLOWN_UP else int(memory.now.clock[Clock.STEP])
    when = f"t = {(step - problem.spin_up_steps) * problem.dt:.6g}"
    if status == Status.OVERPOPULATED:
        return (
            f"The population passed its cap of {memory.simulation.setup.max_particles:,} particles at {when}. "
            "Lower the weight, raise method.max_particles, or use the genealogical method."
        )
    dynamics = problem.system.dynamics
    nodes = dynamics.nodes(*dynamics.step_roots, problem.observable)
    advice = "Check the equations." if problem.traits.is_discrete else f"Try a smaller dt than {problem.dt:.6g}."
    if status == Status.UNOBSERVABLE or any(node.op in ("sqrt", "log") for node in nodes):
        advice = f"A root or log may have left its domain: guard it, as in sqrt(maximum(x, 0)). If not: {advice}"
    if status == Status.BLOWN_UP:
        return f"The model blew up at {when}: a value is no longer finite. {advice}"
    return f"The observable or the score is not finite at {when}. {advice}"
