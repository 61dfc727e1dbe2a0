"""A made-up datacard of the size of CMS's top-quark analysis, arXiv:2307.15761.

    python tests/benchmarks/top_card.py FOLDER

It writes one likelihood twice: scaled.txt with scaling.json, and templates.txt. Each of six signal
processes has all linear, square and cross terms in 26 coefficients, in 43 channels with 178 bins.
Of the 100 nuisance parameters, 20 are shapes of the four backgrounds, and 80 are log-normals.
"""

import json
import sys
from itertools import combinations
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from datacards import write_histograms

BACKGROUNDS = 4


class TopCard:
    def __init__(self, coefficients=26, signals=6, channels=43, bins=178, shapes=20, norms=80):
        rng = np.random.default_rng(0)
        self.names = [f"c{i}" for i in range(coefficients)]
        self.signals = [f"sig{i}" for i in range(signals)]
        self.processes = self.signals + [f"bkg{i}" for i in range(BACKGROUNDS)]
        sizes = map(len, np.array_split(np.arange(bins), channels))
        self.sizes = {f"ch{i}": size for i, size in enumerate(sizes)}
        self.shapes = [f"shape{i}" for i in range(shapes)]
        # A log-normal acts on about a quarter of the processes, in about half of the channels.
        acts = rng.random((norms, 1, len(self.processes))) < 0.25
        acts = acts & (rng.random((norms, channels, 1)) < 0.5)
        acts[np.arange(norms), np.arange(norms) % channels, np.arange(norms) % acts.shape[2]] = True
        self.kappas = np.where(acts, rng.uniform(1.01, 1.1, acts.shape).round(3), 1.0)
        self.histograms, self.forms = {}, {}
        # Each operator has one strength in each process, and grows along the bins of a channel.
        strengths = rng.lognormal(-2.0, 1.0, (signals, coefficients))
        for channel, size in self.sizes.items():
            x = np.linspace(0, 1, size)
            nominal = rng.lognormal(1.5, 1.0, (len(self.processes), 1)) * np.exp(-2 * x)
            own = {"data_obs": rng.poisson(nominal.sum(axis=0))}
            for process, values in zip(self.processes, nominal, strict=True):
                is_signal = process in self.signals
                own[process] = values, 0.1 * values * (not is_signal)
                for shape in [] if is_signal else self.shapes:
                    wave = 0.03 * rng.standard_normal(size)
                    own[f"{process}_{shape}Up"] = values * (1 + wave)
                    own[f"{process}_{shape}Down"] = values * (1 - 0.8 * wave)
            self.histograms[channel] = own
            for process, strength in zip(self.signals, strengths, strict=True):
                # A sum of squared amplitudes, of which the first is the SM's, is never negative.
                amplitudes = 0.3 * rng.standard_normal((size, 12, 1 + coefficients))
                amplitudes[..., 1:] *= strength * (1 + 2 * x[:, None, None])
                amplitudes[..., 0] = np.arange(12) == 0
                self.forms[channel, process] = np.einsum("bki,bkj->bij", amplitudes, amplitudes)

    def write_scaled(self, folder):
        """Returns the card and its scaling."""
        parameters = ["one[1]", *(f"{name}[0,-100,100]" for name in self.names)]
        rows, columns = np.tril_indices(len(parameters))
        entries = [
            {
                "channel": channel,
                "process": process,
                "parameters": parameters,
                "scaling": form[:, rows, columns].tolist(),
            }
            for (channel, process), form in self.forms.items()
        ]
        Path(folder, "scaling.json").write_text(json.dumps(entries))
        columns = {process: process for process in self.processes}
        return self._write(folder, "scaled", columns, lambda channel: {}), f"{folder}/scaling.json"

    def write_templates(self, folder):
        one = np.eye(1 + len(self.names))
        points = {"sm": one[0]}
        for name, unit in zip(self.names, one[1:], strict=True):
            points |= {f"sm_lin_quad_{name}": one[0] + unit, f"quad_{name}": unit}
        for (a, first), (b, second) in combinations(zip(self.names, one[1:], strict=True), 2):
            points[f"sm_lin_quad_mixed_{a}_{b}"] = one[0] + first + second

        def templates(channel):
            made = {}
            for process in self.signals:
                nominal, errors = self.histograms[channel][process]
                for kind, point in points.items():
                    factor = self.forms[channel, process] @ point @ point
                    made[f"{process}_{kind}"] = nominal * factor, errors
            return made

        columns = {f"{process}_{kind}": process for process in self.signals for kind in points}
        columns |= {process: process for process in self.processes[len(self.signals) :]}
        return self._write(folder, "templates", columns, templates)

    def _write(self, folder, name, columns, more):
        """``columns`` has the process of each column of a channel."""
        for channel, own in self.histograms.items():
            write_histograms(Path(folder, f"{name}_{channel}.root"), own | more(channel))
        places = [self.processes.index(process) for process in columns.values()]
        first = 1 - sum(process in self.signals for process in columns.values())
        lines = [
            ["shapes * *", f"{name}_$CHANNEL.root $PROCESS $PROCESS_$SYSTEMATIC"],
            ["bin", *self.sizes],
            ["observation", *["-1"] * len(self.sizes)],
            ["bin", *np.repeat(list(self.sizes), len(columns))],
            ["process", *list(columns) * len(self.sizes)],
            ["process", *[str(first + i) for i in range(len(columns))] * len(self.sizes)],
            ["rate", *["-1"] * (len(columns) * len(self.sizes))],
        ]
        entries = ["-" if process in self.signals else "1" for process in columns.values()]
        lines += [[shape, "shape", *entries * len(self.sizes)] for shape in self.shapes]
        for number, kappas in enumerate(self.kappas):
            entries = ("-" if k == 1 else str(k) for k in kappas[:, places].ravel().tolist())
            lines.append([f"norm{number}", "lnN", *entries])
        path = Path(folder, f"{name}.txt")
        path.write_text("\n".join(map(" ".join, [*lines, ["* autoMCStats 0"]])) + "\n")
        return path


if __name__ == "__main__":
    card = TopCard()
    print(*card.write_scaled(sys.argv[1]), flush=True)
    print(card.write_templates(sys.argv[1]))
