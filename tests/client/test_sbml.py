"""`raretail import`, on small models that are written here."""

import math
import subprocess
import tomllib

import libsbml
import numpy as np
import pytest
from scipy import stats

from raretail.sbml.document import MAX_BYTES, SbmlError
from raretail.sbml.writing import spec_text
from tests.conftest import ROOT
from tests.servers import COMMAND
from tests.specs import admitted, final_values

EXAMPLE = ROOT / "examples" / "gene_network.xml"
DISTRIB = ' xmlns:distrib="http://www.sbml.org/sbml/level3/version1/distrib/version1" distrib:required="true"'
X = '<species id="X" compartment="C" initialAmount="4" hasOnlySubstanceUnits="true" {}/>'
FREE = 'boundaryCondition="false" constant="false"'


def math_of(formula):
    settings = libsbml.L3ParserSettings()
    settings.setParsePackageMath(libsbml.EM_DISTRIB, True)
    text = libsbml.writeMathMLToString(libsbml.parseL3FormulaWithSettings(formula, settings))
    return " ".join(text.partition("?>")[2].split())


def parameter(id, value=0):
    return f'<parameter id="{id}" value="{value}" constant="false"/>'


def assigning(tag, id, formula):
    return f'<{tag} {"symbol" if tag == "initialAssignment" else "variable"}="{id}">{math_of(formula)}</{tag}>'


def reaction(law, side="Products", count=1, reversible="false", within=""):
    reference = f'<speciesReference species="X" stoichiometry="{count}" constant="true"/>'
    law = f"<kineticLaw>{math_of(law)}{within}</kineticLaw>" if law else ""
    return f'<reaction id="r" reversible="{reversible}"><listOf{side}>{reference}</listOf{side}>{law}</reaction>'


def event(test, value, at_first="true", within=""):
    trigger = f'<trigger initialValue="{at_first}" persistent="true">{math_of(test)}</trigger>'
    assignments = f"<listOfEventAssignments>{assigning('eventAssignment', 'X', value)}</listOfEventAssignments>"
    return f'<event id="E" useValuesFromTriggerTime="true">{trigger}{within}{assignments}</event>'


def sbml(packages="", **lists):
    """The header is line 1, and each list has a line of its own from line 2 on."""
    lists = {"Compartments": '<compartment id="C" size="2" constant="true"/>', "Species": X.format(FREE)} | lists
    body = "\n".join(f"<listOf{name}>{text}</listOf{name}>" for name, text in lists.items())
    opening = f'<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core"{packages} level="3" version="2">'
    return f'<?xml version="1.0" encoding="UTF-8"?>{opening}<model name="Café">\n{body}\n</model></sbml>\n'


@pytest.fixture
def imported(tmp_path):
    def spec_of(text):
        (file := tmp_path / "model.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tomllib.loads(spec_text(file))

    return spec_of


def test_the_command_prints_the_model_of_the_example():
    printed = subprocess.run([*COMMAND, "import", EXAMPLE], capture_output=True, text=True, check=True).stdout
    assert tomllib.loads(printed)["model"] == tomllib.loads(EXAMPLE.with_suffix(".toml").read_text())["model"]
    assert not admitted(printed).quote.warnings


def test_a_concentration_becomes_a_count_and_a_local_parameter_hides_a_global_one(imported):
    species = X.format(FREE).replace('Amount="4"', 'Concentration="15"').replace('Units="true"', 'Units="false"')
    local = '<listOfLocalParameters><localParameter id="k" value="0.5"/></listOfLocalParameters>'
    spec = imported(
        sbml(Species=species, Parameters=parameter("k", 9), Reactions=reaction("k*X", "Reactants", within=local))
    )
    left = final_values(spec["model"], "X", 10_000, horizon=2)
    assert abs(left.mean() - 30 * math.exp(-0.5)) < 4 * stats.sem(left)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-X^2 + 2^-1 - (X - (3 - 1))", -17.5),
        ("(2^3)^2/(X*2)/2", 4),
        ("twice(X + 1, exp)*tan(0*tan) + twice(t, e)", 2 * 7 + 5),
        ("log(2, 2*X) + root(3, 2*X) + ln(exponentiale) + pi", 6 + math.pi),
        ("piecewise(1, X < 2, 5, xor(X > 3, false), 9) + rem(-7, X) + quotient(9, X)", 4),
        ("piecewise(3, 1 < X < 5) + and(X, not(X == 3)) + time", 5),
    ],
)
def test_formulas_keep_their_meaning_though_ids_clash_with_our_names(imported, formula, value):
    clashing = {"t": 7, "e": 5, "exp": 1, "tan": 1, "y": 0}
    definition = f'<functionDefinition id="twice">{math_of("lambda(a, b, 2*a + b)")}</functionDefinition>'
    parameters = "".join(parameter(*pair) for pair in clashing.items())
    rules = assigning("assignmentRule", "y", formula)
    model = imported(sbml(FunctionDefinitions=definition, Parameters=parameters, Rules=rules))["model"]
    assert final_values(model, "y")[0] == pytest.approx(value)


def test_initial_assignments_share_a_draw_and_may_use_rules(imported):
    starts = assigning("initialAssignment", "X", "poisson(3)") + assigning("initialAssignment", "a", "b + 1")
    parts = {"Parameters": parameter("a") + parameter("b"), "Rules": assigning("assignmentRule", "b", "2*X")}
    model = imported(sbml(DISTRIB, InitialAssignments=starts, **parts))["model"]
    assert set(final_values(model, "a - 2*X", 100)) == {1}
    assert final_values(model, "X", 100).std() > 1


@pytest.mark.parametrize(
    ("test", "at_first", "expected"),
    [
        ("time >= 0.5", "true", 5),
        ("time >= 0", "true", 4),
        ("time >= 0", "false", 5),
        ("X > 1", "false", 5),
        ("X > 1", "true", 4),
        ("time >= INF", "false", 4),
        ("X < INF", "false", 5),
    ],
)
def test_an_event_fires_when_sbml_says(imported, test, at_first, expected):
    model = imported(sbml(Events=event(test, "X + 1", at_first), Reactions=reaction("0*X")))["model"]
    assert final_values(model, "X")[0] == expected


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        ("exponential(4)", stats.expon(scale=0.25)),
        ("normal(1, 2, 0, INF)", stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("rayleigh(2)", stats.rayleigh(scale=2)),
        ("laplace(1, 2)", stats.laplace(1, 2)),
        ("cauchy(1, 2, 1, INF)", stats.halfcauchy(1, 2)),
        ("chisquare(3)", stats.chi2(3)),
    ],
)
def test_a_draw_of_distrib_has_its_law(imported, draw, law):
    model = imported(sbml(DISTRIB, InitialAssignments=assigning("initialAssignment", "X", draw)))["model"]
    assert stats.kstest(final_values(model, "X", 5000), law.cdf).pvalue > 1e-4


def test_what_changes_no_path_is_named_in_a_comment(tmp_path):
    species = X.format('boundaryCondition="true" constant="false"')
    constraint = f"<constraint>{math_of('X > 0')}</constraint>"
    (file := tmp_path / "model.xml").write_text(sbml(Species=species, Constraints=constraint, Reactions=reaction("1")))
    assert "line 4: a constraint" in spec_text(file)
    assert "line 5: the reaction 'r', since it changes no species" in spec_text(file)


COMP = ' xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (sbml(Reactions=reaction("3 - X", reversible="true")), "line 4: the reaction 'r' is reversible.* split it"),
        (sbml(Reactions=reaction("")), "line 4: the reaction 'r' has no kinetic law"),
        (sbml(Reactions=reaction("1", count=0.5)), "line 4: the reaction 'r' has a stoichiometry of 0.5"),
        (
            sbml(Reactions=reaction("1"), Parameters=parameter("k", 0.3)).replace('"4"', '"4" conversionFactor="k"'),
            "line 4: the reaction 'r' changes X by 0.3",
        ),
        (sbml(Reactions=reaction("delay(X, 1)")), "line 4: the reaction 'r' uses 'delay'.* chain"),
        (sbml(Reactions=reaction("factorial(X)")), "the reaction 'r' uses 'factorial'"),
        (sbml(Reactions=reaction("k")), "uses 'k', which the model does not define"),
        (sbml(DISTRIB, Reactions=reaction("normal(1, 1)")), "draws at random at every instant"),
        (
            sbml(Reactions=reaction("1")).replace('"4"', '"1e-6"'),
            "line 3: the species 'X' starts at an amount of 1e-06",
        ),
        (
            sbml(Events=event("X > 5", "0", within=f"<delay>{math_of('2')}</delay>")),
            "line 4: the event 'E' has a delay",
        ),
        (sbml(Rules=f"<algebraicRule>{math_of('X - 1')}</algebraicRule>"), "line 4: the algebraic rule"),
        (sbml(Rules=assigning("assignmentRule", "X", "X + 1")), "line 4: the assignment rule 'X' depends on itself"),
        (sbml(Reactions="<conversion/>"), "line 4: not valid SBML"),
        (sbml(COMP), "the package 'comp' is not supported; flatten"),
        (sbml()[:-60], "cut short"),
        (sbml().replace("?>", '?><!DOCTYPE sbml SYSTEM "beside.dtd">', 1), "line 1: a DOCTYPE"),
        ("<html></html>", "not SBML: it begins with <html>"),
        ("x,y\n1,2\n", "not SBML"),
        ("", "empty"),
        (b"PK\x03\x04", "an archive"),
        ("<sbml>" + "<a>" * 300, "nest more than"),
        (b" " * (MAX_BYTES + 1), "larger than the limit"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_what_cannot_be_carried_over_is_refused_by_name_and_line(imported, text, words):
    with pytest.raises(SbmlError, match=words):
        imported(text)


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_a_file_gives_the_same_spec_however_it_was_saved(imported, encoding, ending):
    text = sbml(Reactions=reaction("X/2"))
    assert imported(("\n" + text).replace("\n", ending).encode(encoding)) == imported(text)
