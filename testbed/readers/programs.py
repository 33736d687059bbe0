"""A program from a user's files: p4c's output, or source for p4c to compile."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from finsy.proto import p4i
from google.protobuf import json_format, message, text_format

from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.files.textfile import read_json, read_text
from tcamlab.core.p4runtime.pipeline import Pipeline

P4C = "p4c-bm2-ss"
P4C_PAGE = "https://github.com/p4lang/p4c#getting-started"
_P4INFO_ENDINGS = [f"{a}.p4info.{b}" for a in (".p4", "") for b in ("txtpb", "txt", "json", "bin")]


def load_program(path: Path, p4info: Path | None = None) -> Pipeline:
    if path.suffix.lower() == ".p4":
        return compile_program(path)
    read_json(path)  # names the line of any mistake
    if p4info is None:
        beside = (path.with_name(path.stem + ending) for ending in _P4INFO_ENDINGS)
        if (p4info := next(filter(Path.exists, beside), None)) is None:
            raise TcamlabError(f"there is no {path.stem}.p4info.txtpb beside {path}: use --p4info")
    pipeline = Pipeline(_read_p4info(p4info), read_text(path).encode())
    try:
        _ = pipeline.default_actions
    except RpcError as error:
        raise TcamlabError(f"{path}: {error.message}") from None
    return pipeline


def compile_program(source: Path) -> Pipeline:
    if not source.is_file():
        raise TcamlabError(f"there is no file {source}")
    if shutil.which(P4C) is None:
        raise TcamlabError(f"{source} needs {P4C} on PATH: give compiled JSON, or see {P4C_PAGE}")
    with tempfile.TemporaryDirectory(prefix="tcamlab-p4c-") as folder:
        out, p4info = Path(folder, "out.json"), Path(folder, "out.p4info.txt")
        command = [P4C, "--p4runtime-files", str(p4info), "-o", str(out), str(source.absolute())]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            lines = done.stderr.strip().splitlines() or [f"status {done.returncode}"]
            raise TcamlabError(f"p4c: {next((x for x in lines if 'error' in x), lines[0])}")
        return load_program(out, p4info)


def _read_p4info(path: Path) -> p4i.P4Info:
    try:
        if path.suffix.lower() in (".bin", ".binpb"):
            return p4i.P4Info.FromString(path.read_bytes())
        if path.suffix.lower() == ".json":
            return json_format.Parse(read_text(path), p4i.P4Info(), ignore_unknown_fields=True)
        return text_format.Parse(read_text(path), p4i.P4Info(), allow_unknown_field=True)
    except (
        text_format.ParseError,
        json_format.ParseError,
        message.DecodeError,
        OSError,
        RecursionError,
    ) as error:
        raise TcamlabError(f"{path} is not a P4Info: {str(error)[:200]}") from None
