"""Code terms as the columns of a design matrix, with formulaic's contrasts, order and names."""

import ast
import itertools
import math
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import TreatmentContrasts

from mixjax import limits
from mixjax.data.columns import level_text, name_rows, plain
from mixjax.data.formula.expressions import Scope
from mixjax.data.formula.functions import FACTOR_FUNCTIONS, check_width, nearest, options
from mixjax.data.formula.syntax import called, column_name, label
from mixjax.data.formula.terms import Term, term_label
from mixjax.errors import InputError

# A run of columns: the product of these factors, each categorical one by contrasts (True) or indicators.
_Block = dict[ast.expr, bool]


class Coding:
    """What the fitted rows fix: each factor's levels and contrasts, and the names of the columns."""

    def __init__(self, terms: tuple[Term, ...], scope: Scope) -> None:
        self.levels: dict[ast.expr, list[Any]] = {}
        self.blocks: list[_Block] = []
        self.columns: list[str] = []
        self.terms: dict[str, tuple[int, ...]] = {}
        self.contrasts: dict[tuple[ast.expr, bool], np.ndarray] = {}
        self.numeric: dict[ast.expr, list[str]] = {}
        spanned: set[frozenset[ast.expr]] = set()
        for term in terms:
            start = len(self.columns)
            for factor in term:
                self._learn(factor, scope)
            # A term has at least as many columns as its contrasts, and spans 2^k smaller terms.
            check_width(2 ** sum(factor in self.levels for factor in term))
            for block in self._blocks(term, spanned):
                names = [self._names(factor, reduced) for factor, reduced in block.items()]
                check_width(len(self.columns) + math.prod(map(len, names)))
                self.columns += [":".join(parts) or "Intercept" for parts in _products(names)]
                self.blocks.append(block)
            self.terms[term_label(term)] = tuple(range(start, len(self.columns)))
        if repeated := [name for name, count in Counter(self.columns).items() if count > 1]:
            raise InputError(f"Two design columns would be called {repeated[0]!r}. Rename that data column.")

    def matrix(self, scope: Scope) -> np.ndarray:
        """The (n, d) design matrix of a table."""
        values = {factor: self._evaluate(factor, scope) for factor in [*self.levels, *self.numeric]}
        X = np.ones((len(scope.table), len(self.columns)), order="F")
        targets = zip(self.columns, X.T, strict=True)
        for block in self.blocks:
            # A categorical's columns stay as short tables of levels until they are multiplied in.
            choices = [
                [(column, values[factor]) for column in self.contrasts[factor, reduced].T]
                if factor in self.levels
                else [(column, slice(None)) for column in values[factor]]
                for factor, reduced in block.items()
            ]
            for parts, (name, target) in zip(_products(choices), targets, strict=False):
                with np.errstate(all="ignore"):
                    for column, rows in parts:
                        target *= column[rows]
                scope.finite(target, name)
        return X

    def factors(self, table: pd.DataFrame, variables: tuple[str, ...]) -> dict[str, tuple[Any, ...]]:
        """The levels of each variable that is text, categorical or boolean, or is wrapped in C()."""
        found = {
            name: tuple(map(plain, pd.Categorical(table[name]).categories))
            for name in variables
            if table[name].dtype.kind not in "iuf"
        }
        for factor, levels in self.levels.items():
            if isinstance(factor, ast.Call) and isinstance(factor.args[0], ast.Name):
                found[column_name(factor.args[0])] = tuple(levels)
        return found

    def _learn(self, factor: ast.expr, scope: Scope) -> None:
        if factor in self.levels or factor in self.numeric:
            return
        value, name = scope.value(factor), label(factor)
        if not isinstance(value, pd.Categorical):
            self.numeric[factor] = [f"{name}[{key}]" for key in value] if isinstance(value, dict) else [name]
            if not self.numeric[factor]:
                raise InputError(f"{name} makes no columns. Give it a higher degree.")
            return
        present = {level_text(level): plain(level) for level in value.categories}
        if len(present) > limits.DESIGN_COLUMNS:
            raise InputError(
                f"The factor {name} has {len(present):,} levels; the limit is {limits.DESIGN_COLUMNS:,} "
                "design columns. Merge its levels, or leave it out."
            )
        if len(present) < 2:
            raise InputError(f"The factor {name} is constant: its one level is {[*present][0]!r}. Remove it.")
        order = dict.fromkeys(map(level_text, _options(factor).get("levels", present)))
        if unlisted := [text for text in present if text not in order]:
            raise InputError(f"{name} does not list the level {unlisted[0]!r}, which is in the data. Add it.")
        self.levels[factor] = [present[text] for text in order if text in present]

    def _blocks(self, term: Term, spanned: set[frozenset[ast.expr]]) -> list[_Block]:
        """The columns that a term adds to the span of earlier terms, so that no coding is redundant.

        Indicators span a constant and the contrasts, so a term is the sum of one block for each subset of
        its categorical factors. Those not yet spanned are kept, and merged into indicators where possible.
        """
        blocks: list[_Block] = []
        choices = [([factor], []) if factor in self.levels else ([factor],) for factor in term]
        for subset in sorted((sum(parts, []) for parts in itertools.product(*choices)), key=len):
            if frozenset(subset) in spanned:
                continue
            spanned.add(frozenset(subset))
            block = {factor: factor in self.levels for factor in subset}
            while merges := [
                (factor, other)
                for other in blocks
                for factor in block
                if block[factor] and other == {key: block[key] for key in block if key is not factor}
            ]:
                block[merges[0][0]] = False
                blocks.remove(merges[0][1])
            blocks.append(block)
        return blocks

    def _names(self, factor: ast.expr, reduced: bool) -> list[str]:
        if factor not in self.levels:
            return self.numeric[factor]
        levels, contrasts = self.levels[factor], _options(factor).get("contrasts", TreatmentContrasts())
        try:
            coding = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise InputError(f"Cannot code {label(factor)}: {error}") from error
        self.contrasts[factor, reduced] = coding.to_numpy(float)
        pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        return [pattern.format(name=label(factor), field=field) for field in fields]

    def _evaluate(self, factor: ast.expr, scope: Scope) -> Any:
        """A categorical factor's level numbers, or a numeric factor's columns."""
        if factor not in self.levels:
            is_basis = self.numeric[factor] != [label(factor)]
            return list(scope.value(factor).values()) if is_basis else [scope.numbers(factor)]
        values = pd.Categorical(scope.value(factor))
        known = {level_text(level): code for code, level in enumerate(self.levels[factor])}
        codes = np.array([known.get(level_text(level), -1) for level in values.categories])[values.codes]
        if (unseen := codes < 0).any():
            raise InputError(
                f"{label(factor)} has a level that was not seen in fitting: "
                f"{name_rows(scope.table, unseen, values)}. {nearest(level_text(values[unseen][0]), known)}"
            )
        return codes


def _options(factor: ast.expr) -> dict[str, Any]:
    return options(factor) if isinstance(factor, ast.Call) and called(factor) in FACTOR_FUNCTIONS else {}


def _products(choices: list[list[Any]]) -> list[tuple[Any, ...]]:
    """Every combination, with the first factor varying fastest, as in R."""
    return [parts[::-1] for parts in itertools.product(*choices[::-1])]
