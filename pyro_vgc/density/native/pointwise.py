"""torch's elementwise operations as C. Fields are the names in each operation's schema."""

from collections.abc import Mapping
from string import Formatter
from typing import Any

from torch import Tensor

from .statements import Cells, Statements

_LIBM = "exp exp2 expm1 log log2 log10 log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh"
_LIBM += " acosh atanh erf erfc floor ceil trunc"
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LOGIC = {
    "and": "{self} * {other} != 0",
    "or": "fabs({self}) + fabs({other}) != 0",
    "xor": "({self} != 0) != ({other} != 0)",
    "not": "{self} == 0",
}
_TESTS = {
    **{name: f"{{self}} {sign} {{other}}" for name, sign in _COMPARISONS.items()},
    **{f"{kind}_{name}": test for name, test in _LOGIC.items() for kind in ("logical", "bitwise")},
    "isnan": "{self} != {self}",
    "isinf": "fabs({self}) == INFINITY",
    "isposinf": "{self} == INFINITY",
    "isneginf": "{self} == -INFINITY",
}
FORMULAS = {
    **{name: f"{name}({{self}})" for name in _LIBM.split()},
    **{name: f"({test}) ? 1.0 : 0.0" for name, test in _TESTS.items()},
    "add": "{self} + {alpha} * {other}",
    "sub": "{self} - {alpha} * {other}",
    "rsub": "{other} - {alpha} * {self}",
    "mul": "{self} * {other}",
    "div": "{self} / {other}",
    "addcmul": "{self} + {value} * {tensor1} * {tensor2}",
    "addcdiv": "{self} + {value} * {tensor1} / {tensor2}",
    "lerp": "{self} + {weight} * ({end} - {self})",
    "neg": "-{self}",
    "abs": "fabs({self})",
    "round": "rint({self})",
    "sgn": "({self} > 0 ? 1.0 : 0.0) - ({self} < 0 ? 1.0 : 0.0)",
    "sign": "({self} > 0 ? 1.0 : 0.0) - ({self} < 0 ? 1.0 : 0.0)",
    "reciprocal": "1 / {self}",
    "rsqrt": "1 / sqrt({self})",
    "pow": "pow({self}, {exponent})",
    "atan2": "atan2({self}, {other})",
    "hypot": "hypot({self}, {other})",
    "fmod": "fmod({self}, {other})",
    "remainder": "{self} - {other} * floor({self} / {other})",
    "maximum": "larger({self}, {other})",
    "minimum": "smaller({self}, {other})",
    "clamp": "smaller(larger({self}, {min}), {max})",
    "clamp_min": "larger({self}, {min})",
    "clamp_max": "smaller({self}, {max})",
    "relu": "larger({self}, 0)",
    "where": "pick({condition} != 0, {self}, {other})",
    "masked_fill": "pick({mask} != 0, {value}, {self})",
    "sigmoid": "sigmoid({self})",
    "softplus": "pick({beta} * {self} > {threshold}, {self}, softplus({beta} * {self}) / {beta})",
    "logaddexp": "log_add_exp({self}, {other})",
    "xlogy": "pick({self} == 0, 0, {self} * log({other}))",
    "special_xlog1py": "pick({self} == 0, 0, {self} * log1p({other}))",
    "sigmoid_backward": "{grad_output} * {output} * (1 - {output})",
    "tanh_backward": "{grad_output} * (1 - {output} * {output})",
    "threshold_backward": "pick({self} <= {threshold}, 0, {grad_output})",
    "log_sigmoid_backward": "{grad_output} * sigmoid(-{self})",
    "softplus_backward": (
        "{grad_output} * pick({beta} * {self} > {threshold}, 1, sigmoid({beta} * {self}))"
    ),
}
_POWERS = {
    0: "0 * {self} + 1",
    1: "{self}",
    2: "{self} * {self}",
    3: "{self} * {self} * {self}",
    -1: "1 / {self}",
    -2: "1 / ({self} * {self})",
    0.5: "sqrt({self})",
    -0.5: "1 / sqrt({self})",
}


def formula_of(name: str, given: Mapping[str, Any]) -> str | None:
    """None if it is not elementwise, or has an option that the formula lacks."""
    if given.get("rounding_mode") or given.get("decimals"):
        return None
    if name == "pow" and not isinstance(given["exponent"], Cells | Tensor):
        return _POWERS.get(given["exponent"], FORMULAS[name])
    if name == "clamp" and (given["min"] is None or given["max"] is None):
        return FORMULAS["clamp_max" if given["min"] is None else "clamp_min"]
    return FORMULAS.get(name)


def pointwise(code: Statements, formula: str, given: Mapping[str, Any]) -> Cells:
    names = list(dict.fromkeys(name for _, name, _, _ in Formatter().parse(formula) if name))
    numbered = formula.format(**{name: f"{{{index}}}" for index, name in enumerate(names)})
    return code.map(numbered, *(given[name] for name in names))
