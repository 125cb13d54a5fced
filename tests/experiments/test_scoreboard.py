import dataclasses

import jaxpop as jp
from experiments.scoreboard.scoring import CASES
from experiments.scoreboard.verdict import judged


def test_the_judge_tells_right_from_unsure_and_wrong():
    assert len(CASES) >= 40
    case = CASES["two_sexes"]
    result = jp.basins(case.model(), jp.table(case.starts()))
    assert judged(case, result) == ("right", "")
    assert judged(case, result.assign(label=result.label - 3))[0] == "unsure"
    assert judged(dataclasses.replace(case, kinds="cycle"), result)[0] == "wrong"
    assert judged(dataclasses.replace(case, params={**case.params, "k": 1.5}), result)[0] == "wrong"
