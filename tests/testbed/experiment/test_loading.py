from pathlib import Path

import numpy as np
import pytest

from drivers import InputError
from testbed import load_experiment
from testbed.experiment.loading import built_in_text
from tests.support import SHARED, saved, small

PAPER = built_in_text("paper")


@pytest.mark.parametrize(
    "data",
    [
        PAPER.encode("utf-8-sig"),
        PAPER.encode("utf-16"),
        PAPER.replace("\n", "\r\n\r\n").encode(),
        PAPER.replace("[link]", "[Link]").replace("snr_db", "SNR_dB").replace('"kasami"', '"Kasami"').encode(),
    ],
    ids=["bom", "utf-16", "crlf", "case"],
)
def test_file_typed_on_windows_reads_the_same(data):
    Path("typed.toml").write_bytes(data)
    assert load_experiment("typed.toml").model_dump() == load_experiment("paper").model_dump()


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("alpha = 0,9999", "decimal point"),
        (r'path = "C:\data\x"', "single quotes"),
        ("beams = “geb”", "straight quotes"),
    ],
)
def test_common_typing_slips_get_their_own_hint(line, hint):
    Path("typed.toml").write_text(f"[link]\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=rf"typed\.toml.*line 2.*{hint}"):
        load_experiment("typed.toml")


def test_paths_are_relative_to_the_file():
    Path("lab").mkdir()
    np.save("lab/pilots.npy", np.ones((9, 2)))
    file = saved(small(link={"pilots": "pilots.npy"}), "lab/scene.toml")
    assert load_experiment(file).link.pilots == Path("lab/pilots.npy").resolve()


def test_settings_reach_a_group_by_name_and_none_removes_a_key():
    experiment = load_experiment("paper", ["group.wanted.users=3", "link.alpha=none"])
    assert (experiment.group[0].users, experiment.link.alpha) == (3, None)


def test_key_in_the_wrong_table_is_pointed_to_the_right_one():
    with pytest.raises(InputError, match=r"Did you mean link\.snr_db"):
        load_experiment(small(tracker={"snr_db": 3}))


@pytest.mark.shared_data
@pytest.mark.parametrize("name", ["paper", "phaser"])
def test_built_in_experiment_is_the_specified_one(name):
    assert load_experiment(name).model_dump() == load_experiment(SHARED / f"experiments/{name}.toml").model_dump()
