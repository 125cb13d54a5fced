"""Read the PTX text of one kernel into its variables and statements."""

import re
from typing import NamedTuple

TYPE = r"pred|[bsu](?:8|16|32|64)|f32|f64"

_PREAMBLE = re.compile(r"//.*|^\s*\.(?:version|target|address_size)\b.*", re.MULTILINE)
_KERNEL = re.compile(r"(.*?)(?:\.visible\s+)?\.entry\s+\w+\s*\((.*?)\)\s*\{(.*)\}\s*", re.DOTALL)
_VARIABLE = re.compile(
    rf"\.(global|const|local)\s+(?:\.align\s+\d+\s+)?\.({TYPE})\s+([\w$]+)(?:\[(\d+)\])?(?:\s*=\s*\{{?([^}}]*)\}}?)?"
)
_PARAMETER = re.compile(r"\.param\s+\.[bu]64\s+(?:\.\w+\s+(?:\d+\s+)?)*([\w$]+)")
_REGISTERS = re.compile(rf"\.reg\s+\.({TYPE})\s+(.+)")
# The braces of a nested scope are dropped: its registers are declared again wherever they are used.
_LABEL = re.compile(r"[\s{}]*(?:([\w$]+):)?")
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?([a-z][\w.:]*)\s*(.*)", re.DOTALL)
_OPERAND = re.compile(r"\{[^}]*\}|[^,\s][^,]*")


class UnknownPtx(Exception):
    """The text has something that the emulator lacks, or whose result the instruction set leaves open."""


class Variable(NamedTuple):
    name: str
    space: str  # "param", "global", "const" or "local"
    contents: bytes


class Label(NamedTuple):
    name: str


class Registers(NamedTuple):
    """A declaration of registers, in which `%r<5>` is listed as `%r<>`."""

    type: str
    names: list[str]


class Instruction(NamedTuple):
    """An instruction such as `@%p1 add.rn.f64 %rd1, %rd2, %rd3`."""

    guard: str | None
    name: str
    modifiers: list[str]
    types: list[str]
    operands: list[str]
    text: str


class Kernel(NamedTuple):
    variables: list[Variable]  # the parameters come first, in order
    statements: list[Label | Registers | Instruction]


def bits_of(type_):
    return 1 if type_ == "pred" else int(type_[1:])


def parse(text):
    found = _KERNEL.fullmatch(_PREAMBLE.sub("", text))
    if not found:
        raise UnknownPtx("The text is not one kernel.")
    head, parameters, body = found.groups()
    variables = [Variable(_matched(_PARAMETER, part)[1], "param", bytes(8)) for part in parameters.split(",")]
    variables += [_variable(part) for part in head.split(";") if part.strip()]
    statements = []
    for part in body.split(";"):
        while (start := _LABEL.match(part))[1]:
            statements.append(Label(start[1]))
            part = part[start.end() :]
        part = part[start.end() :].strip()
        if part.startswith(".reg"):
            type_, names = _matched(_REGISTERS, part).groups()
            statements.append(Registers(type_, [re.sub(r"<\d+>", "<>", name.strip()) for name in names.split(",")]))
        elif part.startswith(".local"):
            variables.append(_variable(part))
        elif part and not part.startswith(".pragma"):
            statements.append(_instruction(part))
    return Kernel(variables, statements)


def _matched(pattern, text):
    if not (found := pattern.fullmatch(text.strip())):
        raise UnknownPtx(f"The emulator cannot read `{text.strip():.100}`.")
    return found


def _variable(text):
    space, type_, name, length, numbers = _matched(_VARIABLE, text).groups()
    size = bits_of(type_) // 8
    given = [int(number, 0) % 256**size for number in numbers.split(",")] if numbers else []
    contents = b"".join(number.to_bytes(size, "little") for number in given)
    return Variable(name, space, contents.ljust(size * int(length or 1), b"\0"))


def _instruction(text):
    guard, opcode, operands = _matched(_INSTRUCTION, text).groups()
    name, *suffixes = opcode.split(".")
    types = [suffix for suffix in suffixes if re.fullmatch(TYPE, suffix)]
    modifiers = [suffix for suffix in suffixes if suffix not in types]
    operands = [operand.strip() for operand in _OPERAND.findall(operands)]
    return Instruction(guard, name, modifiers, types, operands, " ".join(text.split()))
