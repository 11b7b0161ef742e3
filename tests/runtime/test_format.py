"""The checkpoint format: its tags and fields, and files that name something unknown."""

import inspect
import json
import shutil
from dataclasses import MISSING, dataclass, fields
from pathlib import Path

import numpy as np
import pytest
from released_runs import CALLS

from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Task
from pymc_rare.kernels.base import Kernel
from pymc_rare.runtime.checkpoint import read_checkpoint
from pymc_rare.runtime.codec import Encoder
from pymc_rare.runtime.migrations import _TAGS_OF_FORMAT_1, CHECKPOINT_VERSION
from pymc_rare.smc.schedules import Schedule
from pymc_rare.tags import TAGS, TYPES, saved

FIXTURES = Path(__file__).parent.parent / "fixtures"
RELEASED = sorted(FIXTURES.glob("format-1/*.npz"))


def header_of(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


def nodes(tree):
    yield tree
    for item in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from nodes(item)


def leaves(cls):
    below = [x for x in cls.__subclasses__() if x.__module__.startswith("pymc_rare.")]
    return [leaf for x in below for leaf in leaves(x)] or [cls]


def test_tags_and_fields_change_only_with_the_version():
    """If this fails, add a step to runtime/migrations.py, and list the fields of the new format beside this one."""
    listed = json.loads((FIXTURES / f"checkpoint-fields-{CHECKPOINT_VERSION}.json").read_text("utf-8"))
    for tag, names in listed.items():
        present = fields(TYPES[tag])
        required = {x.name for x in present if x.default is MISSING and x.default_factory is MISSING}
        assert required <= set(names.split()) <= {x.name for x in present}, tag


@pytest.mark.parametrize("base", [Task, Study, Kernel, Schedule])
def test_everything_that_a_study_can_hold_has_a_tag(base):
    found = [cls for cls in leaves(base) if not inspect.isabstract(cls)]
    assert len(found) > 1 and [cls for cls in found if cls not in TAGS] == []


def test_the_released_files_hold_every_type_of_their_format():
    held = {x["class"] for path in RELEASED for x in nodes(header_of(path)) if isinstance(x, dict) and "class" in x}
    assert held == set(_TAGS_OF_FORMAT_1)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_migration_loses_no_array(path):
    """But for the working state of searches that the default method no longer has."""
    encoder, kept = Encoder(), [header_of(path)["study"]]
    if kept[0]["class"] == "AutoStudy":
        wanted = {"ledger", "chains", "scout", "cuts", "pilot", "elite"}
        fields = [x["fields"] for x in nodes(kept[0]) if isinstance(x, dict) and "class" in x]
        kept = [own[name] for own in fields for name in wanted & set(own) if not (name == "pilot" and "chains" in own)]
        kept = [x["fields"]["u"] if isinstance(x, dict) and x.get("class") == "Population" else x for x in kept]
    encoder(read_checkpoint(path)[1])
    with np.load(path) as archive:
        before = {archive[x["array"]].tobytes() for x in nodes(kept) if isinstance(x, dict) and "array" in x}
    assert before <= {array.tobytes() for array in encoder.arrays.values()}


def test_a_tag_serves_one_class_and_a_subclass_needs_its_own():
    @dataclass
    class Other(TYPES["ledger"]):
        pass

    with pytest.raises(ValueError, match="already belongs to Ledger"):
        saved("ledger")(Other)
    with pytest.raises(TypeError, match="Give it a tag"):
        Encoder()(Other())


#: What a later release might write, and what the refusal must name.
UNKNOWN = {
    "the type 'wormhole'": lambda header, study: study.update({"type" if "type" in study else "class": "wormhole"}),
    "the field 'colour' of the type 'gbas_study'": lambda header, study: study["fields"].update(colour="red"),
    "a value of the kind 'set'": lambda header, study: study["fields"].update(notes={"set": []}),
    "the random generator 'Philox'": lambda header, study: next(
        x for x in nodes(study) if isinstance(x, dict) and "bit_generator" in x
    ).update(bit_generator="Philox"),
    "format version 99": lambda header, study: header.update(version=99, study="laid out in another way"),
    "the setting 'patience'": lambda header, study: header["settings"].update(patience=3),
    "the setting 'gamma' of its method": lambda header, study: header["settings"]["the method's settings"].update(
        gamma=1
    ),
}


@pytest.mark.parametrize("released", [True, False])
@pytest.mark.parametrize("name", UNKNOWN)
def test_a_file_that_names_something_unknown_says_so_and_is_kept(name, released, tmp_path):
    path = tmp_path / "run.npz"
    shutil.copy(FIXTURES / "format-1" / "gbas-2.npz", path) if released else CALLS["gbas"](checkpoint=path)
    header = header_of(path)
    UNKNOWN[name](header, header["study"])
    with np.load(path) as archive:
        arrays = dict(archive) | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    np.savez(path, **arrays)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"{name}, which this release of pymc_rare does not know.*upgrade") as caught:
        CALLS["gbas"](checkpoint=path)
    said = str(caught.value).replace(str(path), "")
    assert "damaged" not in said and "delete" not in said and path.read_bytes() == before
