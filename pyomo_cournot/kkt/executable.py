"""An NLP solver that is a program of its own, such as `ipopt`: where it is, and how it is run."""

from __future__ import annotations

import io
import math
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyomo.common.envvar import PYOMO_CONFIG_DIR
from pyomo.common.errors import InfeasibleConstraintException, PyomoException
from pyomo.core import ConcreteModel, Objective, Var

from pyomo_cournot.clock import Clock
from pyomo_cournot.kkt.nlp_solver import (
    MESSAGE_LENGTH,
    OUT_OF_TIME,
    IpoptOptions,
    NlpOutcome,
    assign,
    knows_ipopt_options,
    write_nl,
)

# AMPL's solve codes. Ipopt ends with a point also on a tiny step (500), a failed restoration (501)
# and a failed step (502); higher codes are errors.
_SOLVED, _WITH_A_POINT = range(200), range(503)
_TRIAL_SECONDS = 2.0  # a program that cannot load ends at once; one that still runs has started
_OPTION_FILE = "model.opt"
_STARTED: set[str] = set()  # the programs that passed their trial


def which(name: str) -> str | None:
    """Search the PATH, then where pip, conda, Pyomo and IDAES put their executables."""
    homes = [sys.prefix, os.environ.get("CONDA_PREFIX"), PYOMO_CONFIG_DIR, *_idaes_homes()]
    inside = ("bin", "Scripts", os.path.join("Library", "bin"))
    folders = [os.path.join(home, folder) for home in homes if home for folder in inside]
    found = shutil.which(name) or shutil.which(name, path=os.pathsep.join(folders))
    return found and os.path.abspath(found)


def _idaes_homes() -> list[str]:
    local = os.environ.get("LOCALAPPDATA")
    homes = [
        os.environ.get("IDAES_DATA"),
        os.path.expanduser(os.path.join("~", ".idaes")),
        local and os.path.join(local, "idaes"),
    ]
    return [home for home in homes if home]


def _environment(path: str) -> dict[str, str]:
    """IDAES's programs load libraries from their own folder, which `import idaes` makes known."""
    environment, folder = dict(os.environ), os.path.dirname(os.path.realpath(path))
    if any(folder == os.path.realpath(os.path.join(home, "bin")) for home in _idaes_homes()):
        for name in ("PATH",) if os.name == "nt" else ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
            environment[name] = os.pathsep.join(filter(None, [environment.get(name), folder]))
    return environment


@dataclass(frozen=True)
class Executable:
    """A program that speaks AMPL's protocol, run in a temporary folder of its own.

    `own` holds the options of the Pyomo interface to Ipopt that it stands for, if any.
    """

    path: str
    name: str
    own: IpoptOptions | None = field(default=None, hash=False)
    notes: tuple[str, ...] = ()

    def why_it_does_not_start(self) -> str | None:
        """Its last words, if it leaves even the smallest problem without an answer."""
        if self.path in _STARTED:
            return None
        m = ConcreteModel()
        m.x = Var(initialize=1.0)
        m.objective = Objective(expr=m.x**2)
        try:
            self._run(write_nl(m)[0], Clock(_TRIAL_SECONDS), False, {})
        except subprocess.TimeoutExpired:
            return None
        except OSError as error:
            return str(error)
        _STARTED.add(self.path)
        return None

    def solve(
        self,
        model: Any,
        *,
        time_limit: float | None = None,
        tee: bool = False,
        options: IpoptOptions | None = None,
    ) -> NlpOutcome:
        from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file

        clock = Clock(time_limit)
        try:
            text, variables = write_nl(model)
            if not variables:
                return NlpOutcome("solved", "the model has no free variable")
            answer = parse_asl_sol_file(io.StringIO(self._run(text, clock, tee, options or {})))
        except subprocess.TimeoutExpired:
            return OUT_OF_TIME
        except (OSError, ValueError, InfeasibleConstraintException, PyomoException) as error:
            return NlpOutcome("failed", str(error))
        message = " ".join(answer.message.split())
        whole = len(answer.primals) == len(variables) and all(map(math.isfinite, answer.primals))
        if not whole or answer.solve_code not in _WITH_A_POINT:
            return NlpOutcome("failed", message)
        assign(variables, answer.primals)
        return NlpOutcome("solved" if answer.solve_code in _SOLVED else "stopped", message)

    def _run(self, text: str, clock: Clock, tee: bool, options: IpoptOptions) -> str:
        command = [self.path, "model.nl", "-AMPL"]
        with tempfile.TemporaryDirectory(prefix="cournot") as folder:
            Path(folder, "model.nl").write_bytes(text.encode())
            if self.own is not None or knows_ipopt_options(Path(self.path).stem):
                command += _arguments({**options, **(self.own or {})}, Path(folder))
            ended = subprocess.run(
                command,
                cwd=folder,
                env=_environment(self.path),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                timeout=clock.limit_for_solver,
            )
            if tee:
                print(ended.stdout, end="")
            solution = Path(folder, "model.sol")
            if not solution.exists():
                last = " ".join(ended.stdout.split())[-MESSAGE_LENGTH:]
                raise OSError(f"it wrote no solution: {last or f'exit code {ended.returncode}'}")
            return solution.read_text(errors="replace")


def _arguments(options: IpoptOptions, folder: Path) -> list[str]:
    """Ipopt's command line takes only some options. The others go into a file in `folder`."""
    from pyomo.contrib.solver.solvers.ipopt import ipopt_command_line_options

    arguments, lines = [], []
    for name, setting in options.items():
        if name == "option_file_name":
            lines.append(Path(str(setting)).read_text(errors="replace") if setting else "")
        elif name == "output_file":  # it must outlast the folder
            lines.append(f'{name} "{os.path.abspath(str(setting))}"')
        elif name in ipopt_command_line_options:
            arguments.append(f"{name}={setting}")
        else:
            lines.append(f'{name} "{setting}"' if " " in str(setting) else f"{name} {setting}")
    if lines:
        (folder / _OPTION_FILE).write_text("\n".join(lines) + "\n")
        arguments.append(f"option_file_name={_OPTION_FILE}")
    return arguments
