"""Loading a user's P4 program: p4c's output, or source for p4c to compile."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from finsy.proto import p4i
from google.protobuf import json_format, message, text_format

from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.files.textfile import read_json, read_text
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.testbed.topo.model import CompilerOptions

P4C = "p4c-bm2-ss"
P4C_PAGE = "https://github.com/p4lang/p4c#getting-started"
_P4INFO_NAMES = [
    f"{stem}{ending}"
    for stem in ("{}.p4.p4info", "{}.p4info", "{}_p4info", "{}_p4rt", "{}.p4rt", "p4info")
    for ending in (".txtpb", ".txt", ".pb.txt", ".json", ".bin", ".binpb", "")
]
_DEFINE = re.compile(r"([A-Za-z_]\w*)(?:=([^\r\n]*[^\r\n\\])?)?", re.ASCII)


def load_program(
    path: Path, p4info: Path | None = None, compiling: CompilerOptions | None = None
) -> Pipeline:
    """Load a program from BMv2's JSON and a P4Info, or compile it from a .p4 file.

    Without p4c, up-to-date JSON beside the source is used. By default, the P4Info is looked for
    beside the JSON.
    """
    if path.suffix.lower() == ".p4":
        built = path.with_suffix(".json")
        if shutil.which(P4C) or not (built.exists() and path.exists()) or _is_newer(path, built):
            return compile_program(path, compiling or CompilerOptions())
        path = built
    read_json(path)  # names the line of any mistake
    if p4info is None:
        beside = (path.with_name(name.format(path.stem)) for name in _P4INFO_NAMES)
        if (p4info := next(filter(Path.is_file, beside), None)) is None:
            raise TcamlabError(f"there is no {path.stem}.p4info.txtpb beside {path}: use --p4info")
    pipeline = Pipeline(_read_p4info(p4info), read_text(path).encode())
    try:
        _ = pipeline.default_actions
    except RpcError as error:
        raise TcamlabError(f"{path}: {error.message}") from None
    return pipeline


def compile_program(source: Path, compiling: CompilerOptions) -> Pipeline:
    """Compile P4 source with p4c, in a temporary folder.

    p4c hands its arguments to a shell unquoted, so it is given only links that we have named.
    """
    if not source.is_file():
        raise TcamlabError(f"there is no file {source}")
    if shutil.which(P4C) is None:
        raise TcamlabError(f"{source} needs {P4C} on PATH: give compiled JSON, or see {P4C_PAGE}")
    for each in compiling.includes:
        if not each.is_dir():
            raise TcamlabError(f"there is no folder {each} to include from")
    with tempfile.TemporaryDirectory(prefix="tcamlab-p4c-") as name:
        folder, links = Path(name), {"_source.p4": source, "_beside": source.parent}
        links |= {f"_include{n}_": each for n, each in enumerate(compiling.includes)}
        for link, target in links.items():
            (folder / link).symlink_to(target.absolute())
        lines = [*map(_definition, compiling.defines), '#include "_source.p4"\n']
        (folder / "main.p4").write_text("\n".join(lines), encoding="utf-8")
        command = [P4C, *(f"-I{link}" for link in list(links)[1:]), "main.p4"]
        if compiling.is_p4_14:
            command += ["--std", "p4-14"]
        command += ["--p4runtime-files", "out.p4info.txt", "-o", "out.json"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", cwd=folder)
        if done.returncode:
            said = done.stderr.strip().splitlines() or [f"status {done.returncode}"]
            line = next((each for each in said if "error" in each), said[0])
            for link, target in links.items():
                line = line.replace(link, str(target))
            raise TcamlabError(f"p4c: {line}")
        return load_program(folder / "out.json")


def _definition(given: str) -> str:
    if (found := _DEFINE.fullmatch(given)) is None:
        raise TcamlabError(f"-D takes NAME or NAME=VALUE, not {given!r}")
    return f"#define {found[1]} {found[2] or '' if '=' in given else 1}"


def _is_newer(source: Path, built: Path) -> bool:
    return source.stat().st_mtime > built.stat().st_mtime + 2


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
