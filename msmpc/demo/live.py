"""``msmpc demo --live``: the controller and its plant as two processes, and the console on them."""

from pathlib import Path

from controller.wording import printable
from msmpc.console.listening import DEFAULT_LISTEN, Listener, listen
from msmpc.demo import chain
from msmpc.demo.folder import DESIGN, RUN
from msmpc.demo.preparing import make_design, own_folder
from msmpc.demo.processes import Child, Processes, wait_until
from msmpc.demo.upsets import Switches
from msmpc.terminal.console import complain, say
from protocol.errors import InputError, MsmpcError
from protocol.transport.security import Security

_ROTATION = ("--rotate", "100MB", "--keep", "3")  # so that a forgotten demo fills no disk


def run_live(solver: str, out: Path, scenario: Path | None, address: str | None) -> None:
    """Run the demo until it is stopped. The arguments are the command's options, with ``scenario`` for --plant."""
    if scenario is not None:
        chain.load_scenario(scenario)
    listener = _listener(address)
    with listener.socket, Processes() as processes:
        folder = own_folder(out).absolute()
        make_design(processes, folder, chain.chain_problem_text(solver, live=True), "msmpc.console.serving")
        from msmpc.console.loops.running import RunningLoop
        from msmpc.console.serving import serve
        from msmpc.console.tokens import Tokens

        say("[3/4] Loop: the controller and its plant as two processes, in real time")
        samples, commands, operator = processes.group.endpoints("samples", "commands", "operator")
        ends = [f"--samples={samples}", f"--commands={commands}", f"--operator={operator}"]
        controller = processes.start(
            "run", folder / DESIGN, "--solver", solver, "--log", folder / RUN, *_ROTATION, *ends
        )
        wait_until(controller.is_ready)
        file = [] if scenario is None else [scenario.absolute()]
        plant = processes.start("plant", processes.folder, samples, commands, *file, module="msmpc.demo.upset_plant")
        wait_until(plant.is_ready)
        say(
            printable(f"[4/4] Console, until Ctrl-C. `msmpc watch` and `msmpc set` reach it with --operator {operator}")
        )
        living = [controller, plant]
        with RunningLoop(operator, Security()) as loop:
            serve([loop], listener, Tokens(), upsets=Switches(processes.folder), meanwhile=lambda: _tell_ends(living))
    say(printable(f"The run is logged in {folder / RUN}, which `msmpc console` and `msmpc report` open."))


def _listener(address: str | None) -> Listener:
    """Listen at the given address, or else at the console's usual one, or at any port if that is taken."""
    try:
        return listen(address or DEFAULT_LISTEN)
    except InputError:
        if address is not None:
            raise
        return listen("0")


def _tell_ends(living: list[Child]) -> None:
    """Say once that a child has ended. The console goes on, and shows what that does to the loop."""
    for child in list(living):
        try:
            child.check_alive()
        except MsmpcError as error:
            living.remove(child)
            complain(f"warning: {error}")
