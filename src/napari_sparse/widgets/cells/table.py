"""The dock beneath the picture: the table of cells, beside the plot of their growth."""

from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, QSize, Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QSplitter, QTableView

from napari_sparse.core.arrays import Array
from napari_sparse.tracking.growth import Table
from napari_sparse.widgets.cells.plot import GrowthPlot
from napari_sparse.widgets.controls import AMBER

# The columns that matter most come first on screen, and all have shorter headings.
_HEADINGS = {
    "time": "frame",
    "label": "label",
    "track": "track",
    "dry_mass_pg": "mass, pg",
    "dry_mass_error_pg": "± pg",
    "growth_pg_per_h": "pg/h",
    "cut": "cut",
    "parent": "mother",
    "time_h": "time, h",
    "relative_growth_per_h": "growth, 1/h",
    **{f"area_{unit}": f"area, {text}" for unit, text in [("um2", "µm²"), ("px", "px")]},
    **{f"centroid_{a}_{u}": f"{a}, {t}" for u, t in [("um", "µm"), ("px", "px")] for a in "yx"},
    "mean_phase_rad": "mean, rad",
    "peak_phase_rad": "peak, rad",
}


class _Model(QAbstractTableModel):
    """Columns of numbers. `order` holds the table's row for each line on screen."""

    def __init__(self) -> None:
        super().__init__()
        self.table: Table = {}
        self.names: list[str] = []
        self.order: Array = np.zeros(0, int)
        self._key, self._direction = "", 1

    def fill(self, table: Table) -> None:
        self.beginResetModel()
        self.table = table
        self.names = [name for name in dict.fromkeys([*_HEADINGS, *table]) if name in table]
        keys = table.get(self._key, np.zeros(len(table.get("label", ()))))
        self.order = np.argsort(self._direction * keys.astype(float), kind="stable")
        self.endResetModel()

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self._key = self.names[column] if 0 <= column < len(self.names) else ""
        self._direction = 1 if order == Qt.SortOrder.AscendingOrder else -1
        self.fill(self.table)

    def rowCount(self, parent: Any = None) -> int:
        return len(self.order)

    def columnCount(self, parent: Any = None) -> int:
        return len(self.names)

    def headerData(self, section: int, orientation: Any, role: int = 0) -> Any:
        if orientation != Qt.Orientation.Horizontal or section >= len(self.names):
            return None
        name, roles = self.names[section], Qt.ItemDataRole
        return {roles.DisplayRole: _HEADINGS.get(name, name), roles.ToolTipRole: name}.get(role)

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        row = self.order[index.row()]
        if role == Qt.ItemDataRole.ForegroundRole and self.table["cut"][row]:
            return QColor(AMBER)
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        value = self.table[self.names[index.column()]][row]
        if isinstance(value, np.bool_):
            return "cut" if value else ""
        if isinstance(value, np.floating):
            return "" if np.isnan(value) else format(value, ".0f" if abs(value) >= 100 else ".3g")
        return str(value)


class CellTable(QSplitter):
    """A sortable table, and for a time-lapse the plot. Both show one selected row."""

    picked = Signal(int)
    """The user has clicked on this row, in the table or in the plot."""

    def __init__(self) -> None:
        super().__init__()
        self.view, self.plot, self.model = QTableView(), GrowthPlot(), _Model()
        self._selecting = False
        self.view.setModel(self.model)
        self.view.setToolTip("Click a row to see its cell. Amber cells are partly out of sight.")
        self.view.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.view.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.view.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.view.horizontalHeader().setResizeContentsPrecision(20)
        self.view.setSortingEnabled(True)
        self.view.verticalHeader().hide()
        self.view.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 4)
        self.addWidget(self.view)
        self.addWidget(self.plot)
        self.setSizes([600, 400])
        self.view.selectionModel().selectionChanged.connect(self._selected)
        self.plot.picked.connect(self.picked)

    def sizeHint(self) -> QSize:
        """Leave most of the height to the picture."""
        return QSize(600, 190)

    def fill(self, table: Table) -> None:
        """Show a table."""
        self.model.fill(table)
        self.view.resizeColumnsToContents()
        self.plot.fill(table)

    def select(self, row: int | None) -> None:
        """Mark one of the table's rows, or none."""
        self._selecting = True
        self.view.clearSelection()
        if row is not None:
            self.view.selectRow(int(np.flatnonzero(self.model.order == row)[0]))
        self._selecting = False
        self.plot.select(row)

    def _selected(self) -> None:
        if not self._selecting and (lines := self.view.selectionModel().selectedRows()):
            self.picked.emit(int(self.model.order[lines[0].row()]))
