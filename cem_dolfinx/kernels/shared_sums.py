"""A kernel's products with its tables of basis functions, for all quadrature points at once.

The points share partial sums. On a tensor grid that is sum factorisation, found from the numbers.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations

type Table = tuple[tuple[float, ...], ...]

_LARGEST = 256  # entries of a table, beyond which the search takes longer than the compiler
_TABLE = re.compile(r"static const double (\w+)\[1\]\[1\]\[\d+\]\[\d+\] = ([^;]*);")
_LOOP = re.compile(r"for \(int (\w+) = 0; \w+ < (\d+); ")
_AT_POINTS = re.compile(
    r"(\w+) \+= \(((?:w|coordinate_dofs)\[[^\]]*\]) \* (\w+)\[0\]\[0\]\[iq\]\[ic\]\) - zero;"
)
_TESTED = re.compile(r"(A\[[^\]]*\]) \+= \((fw\d+) \* (\w+)\[0\]\[0\]\[iq\]\[i\]\) - zero;")


def with_shared_sums(lines: Sequence[str], declarations: Sequence[str]) -> list[str]:
    """Coefficients are evaluated before each loop over points, and test functions after it.

    `lines` are those of a kernel in lanes, and `declarations` those of its tables.
    """
    tables = dict(_small_tables(declarations))
    code: list[str] = []
    after: list[str] = []
    scopes: list[tuple[str, int] | None] = []  # the variable and the count of each that is a loop
    start = 0  # the place in `code` of the outermost loop
    for number, line in enumerate(lines):
        loops = [scope for scope in scopes if scope]
        product = _AT_POINTS.fullmatch(line) or _TESTED.fullmatch(line)
        if product and (table := tables.get(product[3])):
            name, (target, factor) = f"shared_{number}", product.group(1, 2)
            points, dofs = ("iq", len(table)), range(len(table[0]))
            if product.re is _AT_POINTS and loops == [points, ("ic", len(dofs))]:
                inputs = [re.sub(r"\bic\b", str(dof), factor) for dof in dofs]
                sums, values = _product(table, inputs, name)
                code[start] = f"{sums}lanes {name}[] = {{{', '.join(values)}}};\n{code[start]}"
                line = f"if (ic == 0) {target} += {name}[iq];"
            elif product.re is _TESTED and loops == [points, ("i", len(dofs))]:
                inputs = [f"{name}[{point}]" for point in range(len(table))]
                sums, values = _product(tuple(zip(*table, strict=True)), inputs, name)
                entries = (re.sub(r"\bi\b", str(dof), target) for dof in dofs)
                after += [sums, *(f"{a} += {b};" for a, b in zip(entries, values, strict=True))]
                code[start] = f"lanes {name}[{len(table)}];\n{code[start]}"
                line = f"if (i == 0) {name}[iq] = {factor};"
        elif line == "{":
            loop = _LOOP.match(lines[number - 1]) if number else None
            scopes.append((loop[1], int(loop[2])) if loop else None)
            start = start if loops else len(code) - 1
        elif line == "}" and scopes.pop() and len(loops) == 1:
            line, after = "\n".join([line, *after]), []
        code.append(line)
    return code


def _small_tables(declarations: Sequence[str]) -> Iterator[tuple[str, Table]]:
    for name, text in _TABLE.findall("\n".join(declarations)):
        rows = [row.split(",") for row in re.findall(r"\{([^{}]*)\}", text)]
        if sum(map(len, rows)) <= _LARGEST:
            yield name, tuple(tuple(map(float, row)) for row in rows)


def _product(table: Table, inputs: Sequence[str], prefix: str) -> tuple[str, list[str]]:
    """C statements, and then an expression for each row's product with the inputs."""
    sums, rows = _merged(table)
    names = [*inputs, *(f"{prefix}_{n}" for n in range(len(sums)))]
    statements = (
        f"lanes {name} = {names[first]} + {ratio!r} * {names[second]};\n"
        for name, (first, second, ratio) in zip(names[len(inputs) :], sums, strict=True)
    )
    values = [" + ".join(f"{v!r} * {names[n]}" for n, v in row.items()) or "zero" for row in rows]
    return "".join(statements), values


@cache
def _merged(table: Table) -> tuple[list[tuple[int, int, float]], list[dict[int, float]]]:
    """While two columns have one ratio in several rows, their sum becomes a new column for those.

    Gives each sum as (first, second, the second's factor), and what is left of the rows.
    """
    rows = [{n: value for n, value in enumerate(row) if value} for row in table]
    sums: list[tuple[int, int, float]] = []
    while True:
        alike = defaultdict(list)
        for row in rows:
            for first, second in combinations(row, 2):
                alike[first, second, float(f"{row[second] / row[first]:.12e}")].append(row)
        # Plain differences come first: a derivative's terms then cancel without rounding.
        best = max(alike, key=lambda key: (len(alike[key]), abs(key[2]) == 1), default=None)
        if best is None or len(alike[best]) < 2:
            return sums, rows
        (first, second, ratio), sharing = best, alike[best]
        ratio = ratio if abs(ratio) == 1 else sharing[0][second] / sharing[0][first]
        for row in sharing:
            row[len(table[0]) + len(sums)] = row.pop(first)
            del row[second]
        sums.append((first, second, ratio))
