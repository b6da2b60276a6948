"""Code terms as the columns of a design matrix, with formulaic's contrasts, order and names."""

import ast
import itertools
import math
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.language.contrasts import choose_contrasts
from mixjax.formula.language.expressions import categories, evaluate, learn_smooths, numbers
from mixjax.formula.language.functions import FACTOR_FUNCTIONS, suggestion
from mixjax.formula.language.logic import is_logical
from mixjax.formula.language.options import check_width, options
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import called, label
from mixjax.formula.language.terms import Term, term_label
from mixjax.tables.columns import as_scalar, drop_unused, level_text, map_levels, name_rows

# A block of design columns is a product of factors. True codes a factor by contrasts, and False by indicators.
_Block = dict[ast.expr, bool]


class Coding:
    """How terms become design columns: each factor's levels and contrasts, and the column names, set when fitting.

    As in R, a logical is a factor with two levels. With `numeric_logicals` it is always one column of 0s and 1s.
    """

    def __init__(self, terms: tuple[Term, ...], scope: Scope, numeric_logicals: bool = False) -> None:
        self.numeric_logicals = numeric_logicals or scope.legacy
        self.levels: dict[ast.expr, list[Any]] = {}
        self.logical: list[ast.expr] = []
        self.numeric: dict[ast.expr, list[str]] = {}
        self.contrasts: dict[tuple[ast.expr, bool], np.ndarray] = {}
        self.blocks: list[_Block] = []
        self.columns: list[str] = []
        self.column_terms: list[Term] = []  # each column's term
        self.terms: dict[str, tuple[int, ...]] = {}
        spanned: set[frozenset[ast.expr]] = set()
        learn_smooths(scope, (factor for term in terms for factor in term))
        for term in terms:
            start = len(self.columns)
            for factor in term:
                self._learn(factor, scope)
            # A term with k categorical factors spans 2^k subterms, which `_blocks` enumerates.
            check_width(2 ** sum(factor not in self.numeric for factor in term))
            for block in self._blocks(term, spanned):
                names = [self._names(factor, reduced, scope) for factor, reduced in block.items()]
                check_width(len(self.columns) + math.prod(map(len, names)))
                self.columns += [":".join(parts) or "Intercept" for parts in _products(names)]
                self.blocks.append(block)
            self.column_terms += [term] * (len(self.columns) - start)
            self.terms[term_label(term)] = tuple(range(start, len(self.columns)))
        if repeated := [name for name, count in Counter(self.columns).items() if count > 1]:
            raise InputError(f"Two design columns would be called {repeated[0]!r}. Rename that data column.")

    def matrix(self, scope: Scope) -> np.ndarray:
        """The (n, d) design matrix of a table."""
        codes = {factor: self._codes(factor, scope) for factor in self.levels}
        values = {factor: self.numeric_columns(factor, scope) for factor in [*self.logical, *self.numeric]}

        def choices(factor: ast.expr, reduced: bool) -> list[tuple[np.ndarray, Any]]:
            # A categorical column is stored as one value per level, and is indexed by the row codes when multiplied.
            if factor in codes:
                return [(column, codes[factor]) for column in self.contrasts[factor, reduced].T]
            columns = values[factor]
            if factor in self.logical and not reduced:
                columns = [1 - columns[0], columns[0]]
            return [(column, slice(None)) for column in columns]

        X = np.ones((len(scope.table), len(self.columns)), order="F")
        products = (parts for block in self.blocks for parts in _products([choices(*item) for item in block.items()]))
        with np.errstate(all="ignore"):
            for parts, name, target in zip(products, self.columns, X.T, strict=True):
                for column, rows in parts:
                    target *= column[rows]
                if not np.isfinite(target).all():
                    target[:] = scope.finite(target, name)
        return X

    def numeric_columns(self, factor: ast.expr, scope: Scope) -> list[np.ndarray]:
        is_basis = self.numeric.get(factor, [label(factor)]) != [label(factor)]
        return list(evaluate(scope, factor).values()) if is_basis else [numbers(scope, factor)]

    def _learn(self, factor: ast.expr, scope: Scope) -> None:
        if factor in self.levels or factor in self.numeric or factor in self.logical:
            return
        if not self.numeric_logicals and is_logical(factor, scope.table):
            self.logical.append(factor)
            return
        value = evaluate(scope, factor)
        name = label(factor)
        if not isinstance(value, pd.Categorical):
            self.numeric[factor] = [f"{name}[{key}]" for key in value] if isinstance(value, dict) else [name]
            if not self.numeric[factor] and called(factor) != "s":  # all of a cycle is penalised
                raise InputError(f"{name} makes no columns. Give it a higher degree.")
            return
        present = {level_text(level): as_scalar(level) for level in drop_unused(value).categories.tolist()}
        if len(present) > limits.DESIGN_COLUMNS:
            raise InputError(
                f"The factor {name} has {len(present):,} levels; the limit is {limits.DESIGN_COLUMNS:,} "
                f"design columns. Merge its levels, or make it a group term: (1 | {ast.unparse(factor)})."
            )
        if len(present) < 2:
            raise InputError(f"The factor {name} is constant: its one level is {''.join(present)!r}. Remove it.")
        if called(factor) == "as.Date":
            scope.warn(factor, f"each date is a level. For a trend, write days({name}); to keep it so, C({name}).")
        settings = _options(factor)
        order = dict.fromkeys(map(level_text, present if "labels" in settings else settings.get("levels", present)))
        if unlisted := [text for text in present if text not in order]:
            raise InputError(f"{name} does not list the level {unlisted[0]!r}, which is in the data. Add it.")
        self.levels[factor] = [present[text] for text in order if text in present]

    def _blocks(self, term: Term, spanned: set[frozenset[ast.expr]]) -> list[_Block]:
        """The columns that a term adds to the span of earlier terms, so that no coding is redundant.

        Indicators span a constant and the contrasts, so a term is the sum of one block for each subset of its
        categorical factors. Blocks that earlier terms do not span are kept, and merged into indicators where possible.
        """
        blocks: list[_Block] = []
        choices = [([factor],) if factor in self.numeric else ([factor], []) for factor in term]
        for subset in sorted((sum(parts, []) for parts in itertools.product(*choices)), key=len):
            if frozenset(subset) in spanned:
                continue
            spanned.add(frozenset(subset))
            block = {factor: factor not in self.numeric for factor in subset}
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

    def _names(self, factor: ast.expr, reduced: bool, scope: Scope) -> list[str]:
        name = label(factor)
        if factor in self.numeric:
            return self.numeric[factor]
        if factor in self.logical:
            return [name] if reduced else [f"{name}[False]", f"{name}[True]"]
        levels = self.levels[factor]
        call = _options(factor).get("contrasts")
        if call is None:
            self.contrasts[factor, reduced] = np.eye(len(levels))[:, 1:] if reduced else np.eye(len(levels))
            fields = [f"T.{level}" for level in levels[1:]] if reduced else levels
            return [f"{name}[{field}]" for field in fields]
        try:
            contrasts, warning = choose_contrasts(call, levels, as_in_r=not scope.legacy)
            coding = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        except (ValueError, TypeError, ArithmeticError) as error:
            known = ", ".join(map(repr, levels[:20]))
            raise InputError(f"Cannot code {name}, whose {len(levels)} levels are {known}: {error}") from error
        scope.warn(factor, warning)
        self.contrasts[factor, reduced] = coding.to_numpy(float)
        pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        return [pattern.format(name=name, field=field) for field in fields]

    def _codes(self, factor: ast.expr, scope: Scope) -> np.ndarray:
        """Each row's position among the factor's fitted levels."""
        values = categories(scope, factor)
        known = {level_text(level): code for code, level in enumerate(self.levels[factor])}
        texts = map(level_text, values.categories.tolist())
        codes = map_levels(values, [known.get(text, -1) for text in texts], -1)
        unseen = codes < 0
        scope.reject(
            unseen,
            lambda: (
                f"{label(factor)} has a level that was not seen in fitting: "
                f"{name_rows(scope.table, unseen, values)}. {suggestion(level_text(values[unseen][0]), known)}"
            ),
        )
        return codes


def _options(factor: ast.expr) -> dict[str, Any]:
    return options(factor) if isinstance(factor, ast.Call) and called(factor) in FACTOR_FUNCTIONS else {}


def _products(choices: list[list[Any]]) -> list[tuple[Any, ...]]:
    """Every combination, with the first factor varying fastest, as in R."""
    return [parts[::-1] for parts in itertools.product(*choices[::-1])]
