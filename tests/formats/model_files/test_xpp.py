"""The expected numbers are those of xppaut 6.11, or closed forms."""

import contextlib
import math
import random
import re
import warnings

import numpy as np
import pytest

import jaxpop as jp
from jaxpop.errors import InputError, JaxpopWarning
from jaxpop.formats.equations.evaluation import Scope
from jaxpop.formats.equations.vocabulary import Vocabulary
from jaxpop.formats.model_files.xpp import transcribe
from jaxpop.gradients.variables import IndependentVariables


@pytest.fixture
def read(tmp_path):
    """Two semicolons stand for a line's end."""

    def transcript_of(text, **options):
        path = tmp_path / "model.ode"
        path.write_text(text.replace(" ;; ", "\n"))
        return transcribe(path, **options)

    return transcript_of


def value(transcript, text, **changes):
    """Of a typed expression at the start. It is all constant, so nothing is compiled."""
    values = {"t": 0.0, **transcript.state, **transcript.params, **changes}
    vocabulary = Vocabulary(values, transcript.helpers)
    scope = Scope(vocabulary, {name: float(number) for name, number in values.items()}, float)
    return scope.evaluate(vocabulary.read(text, "test"))


def rule(transcript, **changes):
    return [value(transcript, text, **changes) for text in transcript.equations.values()]


FORMULAS = {
    "2^3^2": 64, "2**3": 8, "-2^2": -4, "(-2)^3": -8, "8/4/2": 1, "8-(4-2)": 6, "8/(4*2)": 1, "2*(-3)*4": -24,
    "1+2>2": 1, "2*3>4": 0, "-1<0": 0, "3>2^2": 1, "3>2>1": 0, "(1)!=2": 1, "2>=2": 1,
    "1|0&0": 1, "1+1&0": 1, "1&1*3": 3, "0|1+2": 3, ".5&.5": 1, "-1&1": 1, "not(0)*3": 3, "not(2)>3": 1, "3+not(0)": 4,
    "heav(0)": 1, "sign(0)": 0, "flr(-1.5)": -2, "mod(-1,3)": 2, "mod(1,-3)": 1, "mod(-1,-3)": -4,
    "LOG(10)": 2.3025851, "log10(100)": 2, "erfc(1)": 0.15729921, "lgamma(3.5)": 1.2009736, "atan2(1,2)": 0.4636476,
    "x/x": 0, "1/x": 4.4843049e14, "1.e-2": 0.01, "Pi": math.pi,
    "2*if(x<1)then(3)else(2)*5": 30, "if(0)then(ln(0))else(2)+3": 5,
    "sum(1,3)of(i')*2+1": 13, "sum(3,1)of(i')": 0, "sum(-1.7,0)of(1)": 2, "sum(1,2)of(sum(1,3)of(i'))": 12,
}  # fmt: skip


@pytest.mark.parametrize(("formula", "expected"), FORMULAS.items())
def test_formulas_mean_what_they_do_in_xpp(read, formula, expected):
    assert rule(read(f"x'={formula}")) == pytest.approx([expected], rel=1e-7)


RULES = {
    "p a=1 b=2, c ;; num K=3 ;; x'=A+b+c+k ;; d ;; y'=junk": [6],
    'params a = 2 # rate ;; % a remark ;; " {a=5} click ;; set other {a=7} ;; b x-1 ;; only x ;; dx/dt = a': [2],
    "x'=1\\ dropped ;; +2": [3],
    "x'=f(2) ;; f(a)=g(1)+a ;; g(b)=a*b ;; par a=5": [7],
    "x'=f(1+2)*f(t) ;; f(t)=-t*2+1": [-5],
    "x'=a ;; a=b ;; b=2": [2],
    "x'=a ;; !a=b*2 ;; !b=c+1 ;; par c=1": [4],
    "x[2..1]'=[j*3]+[j+1]*100": [306, 203],
    "x[1..2]'=[j-3]^2": [-4, -1],
    "%[1..2] ;; x[j]'=y[j] ;; y[j]'=-[j] ;; y[j](0)=[j] ;; %": [1, -1, 2, -2],
    "x[1..2]'=x[j] ;; x[1..2](0)=[j]*a+1 ;; init x1=7 ;; par a=2": [3, 5],
    "x'=shift(x,1.7)+shift(a,1) ;; k=3 ;; par a=1 ;; !c=70 ;; number b=2": [73],
    "u[0..2]'=sum(0,2)of(i'*shift(u0,i')) ;; init u[0..2]=[j]": [5, 5, 5],
    "x'=t ;; @ t0=2": [2],
    "x'=flr(floor)+if(where>1)then(lambda)else(0) ;; par floor=1.5,where=2,lambda=3": [4],
}


@pytest.mark.parametrize(("text", "expected"), RULES.items())
def test_statements(read, text, expected):
    assert rule(read(text)) == expected


@pytest.mark.parametrize(
    ("text", "kind"),
    [("x(t + 1)=x ;; @ meth=euler", "map"), ("x'=x ;; @ total=2 METHOD=d", "map"), ("x'=x ;; @ meth=d,meth=8", "flow")],
)
def test_kind(read, text, kind):
    assert read(text).kind == read(text, kind=kind).kind == kind
    with pytest.raises(InputError, match=f"holds a {kind}"):
        read(text, kind="stochastic")


def test_names_keep_their_spelling_unless_they_cannot(read):
    found = read(
        "dN/dt=-TIME*n*AND ;; par time=2,and=3 ;; eaten=n ;; aux eaten=eaten ;; aux N=2*n ;; aux P.E.=n ;; n(0)=1"
    )
    assert (found.state, found.params) == ({"N": 1}, {"time_": 2, "and_": 3})
    assert found.helpers == {"eaten": "N", "N_": "2*N", "P_E_": "N"}
    assert len(found.remarks) == 4
    assert found.model().name == "model"


def test_a_parameter_that_sets_the_length_of_a_sum_cannot_be_swept(read):
    found = read("x'=sum(1,m)of(a) ;; !m=n+1 ;; par n=2,a=5")
    assert found.params == {"a": 5}
    assert rule(found) == [15]
    assert "'n' is a constant" in found.remarks[0]


DOUBTS = {
    "x'=a ;; par a=1/3": 1,
    "x'=x ;; x(0)=2*pi": 2,
    "x'=x ;; x(0)=a ;; par a=2": 0,
    "x'=x ;; x(0)= -2": 0,
    "x'=t ;; @ t0 = 2": 0,
    "x'=t ;; @t0=2": 0,
    "x'=f(2,3) ;; f(a, b)=a*b ;; par b=7": 14,
    "x'=x+1 ;; @ fold=x": 1,
    "x'=sin(x) ;; @ fold=x,tor_per=1": 0,
    "x'=x # see \\alpha ;; # and ;; dog house ;; init x=1": 0,
    "# see \\alpha ;; init x=1 ;; x'=x": 0,
}


@pytest.mark.parametrize(("text", "expected"), DOUBTS.items())
def test_where_xpp_reads_other_than_is_written_it_is_followed_with_a_warning(read, text, expected):
    with pytest.warns(JaxpopWarning, match=r"model.ode, line [23]: "):
        found = read(text)
    assert rule(found) == [expected]
    assert "angles" not in found.declarations


REFUSALS = {
    "table w % 1 0 1 t": "at least 2 points", "markov z 2": "markov", "special k=conv(even,1,1,w,x)": "special",
    "0=x+y": "algebraic", "solve y=1": "solve", "export {x} {y}": "export", "volt u=x": "volterra",
    "u(t)=int[.5]{1#u}": "Volterra", "options a.opt": "options", "mksol a": "mksol", "@ dll_lib=a.so": "dll_lib",
    "y'=ran(1)": "ran", "y'=besselj(0,x)": "besselj", "y'=z": "Unknown name 'z'", "y'=g(x)": "Unknown function 'g'",
    "y'=2*-x": "allows no '-'", "y'=x&not(x)": "miscomputes", "y'=2x": "operator", "y'=(x": "missing", "y'=": "missing",
    "y'=max(1,2,3)": "number of arguments", "y'=ln(0)": "finite", "y'=1e999": "too large", "y''=1": "cannot be read",
    "par X=1": "already declared", "par sin=1": "own words", "a=b ;; b=a": "in turn", "init z=1": "Unknown variable",
    "init\tx=1": "cannot be read", "f(u)=f(u) ;; y'=f(1)": "calls itself", "y'=b ;; aux b=x": "cannot read an aux",
    "table w ../w.tab": "outside the", "table w %": "cannot be read",
    "!a=b ;; b=1": "stale", "!a=x": "more than parameters",
    "y'=delay(x,1)": "@ delay=", "y'=delay(x,y) ;; @ delay=1": "length changes", "y'=delay(t,1)": "variables only",
    "y'=shift(x,2)": "beyond", "y'=shift(x,y)": "changes during", "y[1..2]'=[2*j]": "subscript", "%[1..2]": "closed",
    "global 0 x-1 {x=0}": "global 0", "global 0 t {x=x+1}": "global 0", "global 1 x>1 {x=0}": "never changes sign",
    "global 1 x {arret=1}": "arret", "global 1 x {x=0} ;; @ meth=d": "in a map", "global 2 x {x=0}": "sign",
    "wiener w ;; @ meth=cvode": "cvode", "@ meth=x": "unknown", "@ dt=-1": "backwards", "@ fold=y": "fold",
    "y[1..999999999]'=1": "5,000 elements", "a[1..501]=1": "limit of 500",
    "y'=sum(1,1e12)of(1)": "2,500 terms", "y[1..400]'=sum(1,40)of(x)": "10,000 operations",
    f"y'={'(' * 60}x{')' * 60}": "nested", f"y'={'x+' * 3000}x": "4,096", f"y'=x{'^x' * 99}": "60 levels",
}  # fmt: skip


@pytest.mark.parametrize(("text", "cause"), REFUSALS.items(), ids=lambda text: text[:30])
def test_refusals_name_the_line_and_the_cause(read, text, cause):
    with pytest.raises(InputError, match=rf"model.ode, line 2: .*{re.escape(cause)}"):
        read(f"x'=1 ;; {text}")


def test_sizes_that_only_the_whole_file_passes(read, monkeypatch):
    with pytest.raises(InputError, match=r"line 2: .*10,000 characters"):
        read(f"x'={'f(' * 20}x{')' * 20} ;; f(u)=u*u")
    with pytest.raises(InputError, match=r"line 2: .*5,000 lines"):
        read("x[1..3000]'=1 ;; y[1..3000]'=1")
    with pytest.raises(InputError, match="1 MiB"):
        read("#" * 2**21)
    with pytest.raises(InputError, match="no equation"):
        read("par a=1")
    monkeypatch.setattr("jaxpop.formats.model_files.xpp.translation.MOST_STEPS", 500)
    with pytest.raises(InputError, match=r"line 1: .*500 steps"):
        read("x'=sum(1,99)of(f(sum(1,99)of(x))) ;; f(u)=1")


def test_includes_stay_in_the_folder(tmp_path):
    folder = tmp_path / "models"
    folder.mkdir()
    (tmp_path / "outside.inc").write_text("par a=1\n")
    (folder / "inside.inc").write_text("par a=3\n#done\npar a=4\n")
    (folder / "link.inc").symlink_to(tmp_path / "outside.inc")
    path = folder / "model.ode"
    path.write_text("#include inside.inc\nx'=a\n")
    assert transcribe(path).params == {"a": 3}
    refused = dict.fromkeys(["../outside.inc", tmp_path / "outside.inc", "link.inc"], "outside the model's folder")
    for name, cause in {**refused, "model.ode": "includes itself", "none.inc": "not in the"}.items():
        path.write_text(f"#include {name}\nx'=a\n")
        with pytest.raises(InputError, match=f"line 1: .*{cause}"):
            transcribe(path)


PERIODS = {
    "sin(w*t-x)+cos(3*w*t)": "2*pi/abs(w)", "cos(2*pi*t/w)": "abs(w)", "heav(mod(t,w)-1)": "abs(w)",
    "sin(pi*t)*cos(2*pi*t/3)": 6, "a ;; a=tan(t)": math.pi, "sin(2*pi*t/12) ;; @ meth=d": 12,
    "t-flr(t) ;; @ poimap=section,poivar=t,poipln=1": 1,
    "x": None, "t*sin(t)": None, "sin(t*t)": None, "sin(x*t)": None, "sin(t)+sin(w*t)": None, "sin(1/(t+1))": None,
    "sin(t)+sin(sqrt(2)*t)": None, "sin(t) ;; @ meth=d": None, "sin(t) ;; global 1 t-5 {x=0}": None,
    "sin((w-2)*t)": None,
}  # fmt: skip


@pytest.mark.parametrize(("formula", "period"), PERIODS.items())
def test_forcing_period(read, formula, period):
    assert read(f"par w=2 ;; x'={formula}").declarations.get("forcing_period") == period


def test_ranges_and_angles(read):
    flow = "x'=y ;; y'=-sin(x) ;; @ xlo=-4,xhi=4,ylo=-2,yhi=2"
    assert read(f"{flow},xp=X,yplot=y,yp2=x").declarations["ranges"] == {"x": (-4, 4), "y": (-2, 2)}
    assert read(flow).declarations["ranges"] == {"x": (-2, 2)}
    assert read(f"{flow},axes=3,zp=y,zmin=0,zmax=9").declarations["ranges"] == {"y": (0, 9)}
    standard = read("x(t+1)=x+y+sin(x) ;; y(t+1)=y+sin(x) ;; @ fold=x,fold=y,tor_per=6.2831853")
    assert standard.declarations["angles"] == ["x", "y"]


def test_history_is_zero_unless_it_is_given(read):
    delayed = "x'=delay(x,1) ;; y'=del_shft(x,1,2) ;; @ delay=2 ;; init x=1"
    assert read(delayed).declarations["history"] == {"x": "0", "y": "0"}
    found = read(f"{delayed} ;; y(0)=2+t ;; init y=5")
    assert found.state == {"x": 1, "y": 5}
    assert found.declarations["history"] == {"x": "0", "y": "2 + t"}


def test_the_history_of_a_map_is_one_step_late(read):
    found = read("x'=x+1 ;; y'=delay(x,2) ;; x(0)=5+t ;; @ meth=discrete,delay=3")
    assert [value(found, found.declarations["history"]["x"], t=t) for t in (-2, -1)] == [4, 5]
    assert found.model().delays == 1


def test_a_flag_sees_its_earlier_variables_but_not_its_parameters_or_fixed_quantities(read):
    found = read("x'=1 ;; y'=0 ;; z'=0 ;; k=x ;; f(u)=u*x ;; par a=2 ;; global -1 {3 - x} {x=7; a=9; y=f(1)+a; z=k}")
    (jump,) = found.declarations["jumps"]
    assert [value(found, jump["when"], x=x) for x in (2, 4)] == [0, 1]
    assert {name: value(found, text, x=3) for name, text in jump["set"].items()} == {"x": 7, "a": 9, "y": 9, "z": 3}
    assert read("x'=1 ;; par a=2 ;; global 0 t {x=a}").declarations["jumps"] == [{"at": 0, "set": {"x": "a"}}]


def test_a_flow_with_a_flag_follows_a_sweep_through_its_derived_parameters(read):
    model = read("x'=v ;; y'=b ;; par r=1,a=0 ;; !v=2*r ;; !b=3*a ;; global 1 x-1 {x=-9;a=1} ;; aux s=x+y").model()
    final = jp.simulate(model, jp.grid(r=[1.0, 2.0]), time=1, of=["v", "y", "s"]).final
    np.testing.assert_allclose(final, [[2, 1.5, -6.5], [4, 2.25, -3.75]], rtol=1e-9)


def test_wiener_has_unit_variance_in_unit_time(read):
    text = "wiener w ;; x'=w ;; y'=-w ;; @ dt=.01"
    assert read(text).declarations["solver"] == jp.RK4(0.01)
    assert read(f"{text},meth=d").equations["x"] == "w"
    final = jp.simulate(read(f"{text},meth=euler").model(), jp.sample(4000), time=2).final.values
    assert final[:, 0].var() == pytest.approx(2, rel=0.1)  # 4.5 standard errors
    np.testing.assert_allclose(final[:, 0], -final[:, 1])


def test_damaged_files_give_a_model_or_an_input_error(read):
    samples = [*RULES, *DOUBTS, *(f"x'=1 ;; {text}" for text in REFUSALS if len(text) < 40 and "sum" not in text)]
    samples += [f"par w=2 ;; x'={formula}" for formula in (*FORMULAS, *PERIODS)]
    samples += ["x'=delay(x,1) ;; x(0)=1+t ;; @ delay=2", "x'=1 ;; wiener w ;; global 1 x-1 {x=0}"] * 10
    pieces = re.findall(r" ;; |\w+|.", " ".join(samples)) + list("é\0\t\r²_$")
    generator = random.Random(0)
    accepted = 0
    for _ in range(600):
        parts = re.findall(r" ;; |\w+|.", generator.choice(samples))
        for _ in range(generator.randint(1, 2)):
            place = generator.randrange(len(parts) + 1)
            parts[place : place + generator.randint(0, 1)] = generator.choices(pieces, k=generator.randint(0, 1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxpopWarning)
            try:
                found = read("".join(parts))
            except InputError as error:
                assert "model.ode" in str(error)
                continue
        accepted += 1
        names = ["t", *found.state, *found.params, *found.declarations.get("noise", ())]
        vocabulary = Vocabulary(names, found.helpers)
        assert all(vocabulary.read(text, "fuzz").reads <= {*names, *found.helpers} for text in found.equations.values())
    assert 100 < accepted < 500


def test_a_start_that_was_computed_once_is_not_left_behind_without_a_word(tmp_path):
    (path := tmp_path / "chain.ode").write_text("par a=2\nx[1..2]'=-a*x[j]\nx[1..2](0)=a*[j]\ndone\n")
    model = jp.read_model(path)
    with pytest.warns(jp.JaxpopWarning, match="x1, x2 was computed once"):
        model.replace(a=3)
    with pytest.warns(jp.JaxpopWarning, match="does not follow this change of a"):
        IndependentVariables.of(model, "a", warn_of_stale_starts=True)


LOGISTIC = "x'=r*x*room ;; room=1-x ;; init x=.1 ;; par r=2.3"
LONG_STEPS = [
    f"{LOGISTIC} ;; @ meth=euler,dt=1",
    f"{LOGISTIC} ;; @ meth=euler,dt=.5",
    f"{LOGISTIC} ;; @ meth=modeuler,dt=1",
    f"{LOGISTIC} ;; @ dt=1.5",
    "x'=-x/1000 ;; @ meth=euler,dt=1",
    "x'=2*x*(1-x) ;; @ meth=euler,dt=.9",
    "x'=-1000*x ;; init x=1 ;; @ meth=euler,dt=.1",
    "s'=-.6*s*i ;; i'=.6*s*i-.1*i ;; init s=1,i=.001 ;; @ meth=euler,dt=.5,total=100",
]
SHORT_STEPS = [
    f"{LOGISTIC} ;; @ meth=euler,dt=.01",
    f"{LOGISTIC} ;; @ dt=.5",
    f"{LOGISTIC} ;; @ meth=cvode,dt=1",
    "x'=1+x^2 ;; global 1 x-1 {x=0} ;; @ meth=euler",
    "x'=if(t>.1)then(-sin(x))else(0) ;; y'=heav(t-.95) ;; init x=1 ;; @ meth=euler,dt=.01",
]


@pytest.mark.parametrize("text", LONG_STEPS + SHORT_STEPS)
def test_fixed_steps_that_change_the_path_give_a_warning(read, text):
    doubt = pytest.warns(JaxpopWarning, match=r"line \d: steps of meth=.* write them as a map")
    with doubt if text in LONG_STEPS else contextlib.nullcontext():
        read(text)


def test_a_space_may_follow_the_equals_sign(read):
    found = read("par a= 2, b=\t-.5 ;; init x= 3 ;; x'=a*b")
    assert (found.params, found.state) == ({"a": 2, "b": -0.5}, {"x": 3})


def test_a_quantity_used_above_its_line_has_its_present_value(read):
    with pytest.warns(JaxpopWarning, match="line 1: a uses b before line 2"):
        assert rule(read("a=2*b ;; b=c+1 ;; c=x ;; x'=a"), x=3) == [8]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("table w % 3 0 4 k*t^2", [-4, -1, 0, 2, 4, 10, 16, 28]),
        ("table w line.tab", [-4, -1, 0, 2, 4, 10, 16, 28]),
        ('table w "steps.tab"', [-4, 0, 0, 0, 4, 4, 16, 28]),
    ],
)
def test_a_table_is_looked_up_and_goes_on_beyond_its_ends(read, tmp_path, table, expected):
    (tmp_path / "line.tab").write_text("3\n0\n4\n0\n4\n16\n")
    (tmp_path / "steps.tab").write_text("i3\n0\n4\n0\n4\n16\n")
    model = read(f"par k=1 ;; {table} ;; x(t+1)=W(x) ;; y(t+1)=w(3)+w(4)").model()
    x, y = jp.simulate(model, jp.grid(x=[-2, -0.5, 0, 1, 2, 3, 4, 6]), time=1).final.values.T
    assert x.tolist() == expected and y[0] == expected[5] + 16


def test_a_table_of_a_formula_follows_its_parameters_but_not_the_state(read):
    assert rule(read("par k=1 ;; table w % 3 0 4 k*t^2 ;; x'=w(3)"), k=2) == [20]
    with pytest.raises(InputError, match=r"line 1.*only t and parameters"):
        read("table w % 3 0 4 x*t ;; x'=w(3)")
