"""Figures quoted from the tables of Wang, Abdul and Theodorou, "cuNRTO". None was measured here."""

SWEEPS: list[tuple[str, float]] = [
    *(("horizon", 15), ("horizon", 30), ("horizon", 45)),
    *(("tau", 0.01), ("tau", 0.05), ("tau", 0.075)),
    *(("obstacles", 0), ("obstacles", 3), ("obstacles", 5)),
]
COLUMNS = ("paper_satisfied", "paper_full-admm_seconds", "paper_baseline_seconds")
TABLE_I = {
    "unicycle": [
        *((0.99, 5.983, 12.013), (0.90, 6.231, 32.137), (0.84, 6.387, 44.324)),
        *((1.00, 6.988, 29.843), (0.90, 6.593, 31.543), (0.81, 7.013, 33.314)),
        *((0.90, 6.324, 31.153), (0.87, 43.483, 898.342), (0.85, 217.932, 30423.523)),
    ],
    "quadcopter": [
        *((0.99, 43.543, 952.603), (0.99, 98.585, 1327.390), (0.98, 132.484, 1749.458)),
        *((0.99, 19.452, 1132.324), (0.98, 97.482, 1332.384), (0.82, 211.483, 1371.342)),
        *((0.98, 98.345, 1320.487), (0.77, 121.392, 9142.582), (0.69, 199.935, 13374.375)),
    ],
}
TABLE_II = {"dr": (0.96, 1342.455), "full-admm": (0.95, 152.384)}
