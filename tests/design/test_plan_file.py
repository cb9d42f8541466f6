"""SPSS plan files."""

import pytest
from support import ROOT, refused, survey_warnings

from sqlsurvey import Design, DesignError, Stage

PLAN = (ROOT / "tests" / "fixtures" / "formats" / "plan.csaplan").read_text("utf-8")
DESIGN = Design("w", strata="stratum", cluster="psu")
ROOT_TAG = "<SPSSComplexSamples "


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "my.csplan").write_bytes(text.encode(encoding))
        return Design.load(tmp_path / "my.csplan")

    return load


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [
        ("UTF-8", "utf-8"),
        ("UTF-8", "utf-8-sig"),
        ("UTF-16", "utf-16"),
        ("UTF-16", "utf-16-be"),
        ("UTF-8", "utf-16"),
        ("windows-1252", "cp1252"),
    ],
)
def test_encodings(load, declared, encoding):
    text = PLAN.replace("UTF-8", declared).replace('"w"', '"pondération"')
    assert load(text, encoding) == Design("pondération", strata="stratum", cluster="psu")


def test_stages_go_by_number_and_the_sample_design_is_ignored(load):
    text = """<SPSSComplexSamples version="1.0"><Header copyright="IBM"/>
    <SampleDesign><SampleStage><ClusterVarList><Variable name="no"/></ClusterVarList></SampleStage>
    <Weight><Variable name="no"/></Weight></SampleDesign>
    <AnalysisDesign SRSestimator="wor" numberOfStages="2">
    <AnalysisStage estimationMethod="wr" stageNumber="2"/>
    <AnalysisStage estimationMethod="equal_wor" stageNumber="1" label="Towns">
    <StrataVarList numberOfVariables="2"><Variable name="a"/><Variable name="b"/></StrataVarList>
    <ClusterVarList numberOfVariables="1"><Variable name="c" label="R &amp; D"/></ClusterVarList>
    <IncProb><Variable name="p"/></IncProb></AnalysisStage>
    <Weight><Variable name="w"/></Weight></AnalysisDesign></SPSSComplexSamples>"""
    first = Stage(strata=["a", "b"], cluster="c", rate="p")
    assert load(text) == Design("w", stages=[first, Stage()])


def test_a_dtd_is_not_loaded(load, tmp_path):
    (tmp_path / "old.dtd").write_text('<!ATTLIST Weight unknown CDATA "1">')
    doctype = f'<!DOCTYPE SPSSComplexSamples SYSTEM "{tmp_path / "old.dtd"}">'
    assert load(PLAN.replace(ROOT_TAG, doctype + ROOT_TAG)) == DESIGN


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("doctype", ['[<!ENTITY e "x">]', 'SYSTEM "old.dtd"'])
def test_entities_are_refused(load, doctype, encoding):
    text = PLAN.replace(ROOT_TAG, f"<!DOCTYPE SPSSComplexSamples {doctype}>{ROOT_TAG}")
    with refused(DesignError, "entity"):
        load(text.replace('"w"', '"w&e;"').replace(' encoding="UTF-8"', ""), encoding)


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        ("</AnalysisStage>", "<PopSize/></AnalysisStage>", "<PopSize>"),
        ('"wr"', '"unequal_wor"', "joint"),
        ('"wr"', '"other"', "estimationMethod='other'"),
        ('"wr"', '"equal_wor"', "<IncProb>"),
        ('"wor"', '"other"', "SRSestimator='other'"),
        ("<Weight>", '<Weight scale="2">', "scale='2'"),
        ("<Weight>", "<Weight>2", "the text '2'"),
        ("<Weight>", '<Weight><Variable name="v"/>', "one variable"),
        ('numberOfStages="1"', 'numberOfStages="2"', "numberOfStages"),
        ('stageNumber="1"', 'stageNumber="2"', "stageNumber"),
        ('name="psu"', "", "no name"),
        ("AnalysisDesign", "SampleDesign", "<AnalysisDesign>"),
        ("SPSSComplexSamples", "html", "not an SPSS plan"),
        ("</SPSSComplexSamples>", "", "not valid XML"),
        ("UTF-8", "nonsense", "not valid XML"),
        pytest.param("<Weight>", "<a>" * 60, "nested", id="deep"),
        pytest.param("<Weight>", " " * 10_000_000, "larger", id="large"),
    ],
)
def test_what_is_not_known_is_refused(load, old, new, phrase):
    with refused(DesignError, "my.csplan", phrase):
        load(PLAN.replace(old, new))


def test_the_other_srs_estimator_is_pointed_out(load):
    with survey_warnings() as messages:
        assert load(PLAN.replace('"wor"', '"wr"')) == DESIGN
    assert len(messages) == 1 and "deff_fpc=False" in messages[0]


def test_a_design_is_not_saved_over_a_plan(load, tmp_path):
    with refused(DesignError, "TOML"):
        load(PLAN).save(tmp_path / "my.csplan")
    assert (tmp_path / "my.csplan").read_text() == PLAN
