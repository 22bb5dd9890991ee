"""Rigol DG1000Z and the DG800 family. They clamp without a word, and read back seven digits."""

from simulators.instruments.channel import Channel
from simulators.instruments.instrument import Wiring
from simulators.instruments.scpi import GATES, SLOPES, TRACKED, Node, ScpiInstrument

MODES = {"TRIGgered": "counted", "INFinity": "infinite", "GATed": "gated"}
TRIGGERS = {"INTernal": "internal", "EXTernal": "external", "MANual": "manual"}
RESTS = {"FPT": "start", "TOP": "top", "CENTER": "centre", "BOTTOM": "bottom"}


class Rigol(ScpiInstrument):
    identity = "Rigol Technologies,{},DG1ZA000000001,00.01.03"
    decimals = 6
    switch_words = ("OFF", "ON")
    reports_clamping = False

    def __init__(self, model: str, wiring: Wiring, channels: int) -> None:
        self.joins_commands = model != "DG972"  # nothing says, so there are both kinds
        super().__init__(model, [Channel(amplitude=10.0) for _ in range(channels)], wiring)

    def _nodes(self) -> dict[str, Node]:
        burst = "[SOURce#:]BURSt"
        nodes = {
            **self._carrier_nodes("[SOURce#:]", "OUTPut#"),
            "OUTPut#:LOAD": self._load(),
            "OUTPut#:IMPedance": self._load(),
            "[SOURce#:]FUNCtion:SQUare:DCYCle": self._quantity("duty", 0.01, 99.99, 2),
            f"{burst}[:STATe]": self._flag("burst"),
            f"{burst}:MODE": self._choice("burst_mode", MODES),
            f"{burst}:NCYCles": self._quantity("cycles", 1, 1e6, 0),
            f"{burst}:PHASe": self._quantity("phase", 0, 360, 3),
            f"{burst}:TRIGger:SOURce": self._choice("trigger", TRIGGERS),
            f"{burst}:TRIGger:TRIGOut": self._choice(
                "trigger_out", {"POSitive": True, "OFF": False}
            ),
            f"{burst}:TRIGger": Node(lambda channel, _: self._fire(channel)),
            "*TRG": Node(lambda *_: self._fire(*self.channels.values())),
            f"{burst}:TDELay": self._quantity("delay", 0, 100, 9),
            f"{burst}:TRIGger:SLOPe": self._choice("falling_edge", SLOPES),
            "[SOURce#:]MOD[:STATe]": self._modulation("modulation"),
            "[SOURce#:]SWEep:STATe": self._modulation("sweep"),
            "[SOURce#:]SUM[:STATe]": self._sum("sum"),
            "[SOURce#:]HARMonic[:STATe]": self._sum("harmonics"),
            "[SOURce#:]TRACK": self._coupling(*TRACKED),
            "COUPling:FREQuency[:STATe]": self._coupling("frequency"),
            "COUPling:AMPL[:STATe]": self._coupling("amplitude"),
            "COUPling:PHASe[:STATe]": self._coupling("phase"),
            "OUTPut#:MODE": self._choice("gated", GATES),
        }
        if not self.model.endswith("Z"):
            return nodes | {
                "OUTPut#:VOLLimit[:STATe]": self._flag("limited"),
                "OUTPut#:VOLLimit:HIGH": self._volts("ceiling"),
                "OUTPut#:VOLLimit:LOW": self._volts("floor"),
            }
        return nodes | {f"{burst}:IDLE": self._choice("rests_at", RESTS)}

    def _fire(self, *channels: Channel) -> None:
        self._trigger("manual", *(self._number_of(each) for each in channels if each.on))
