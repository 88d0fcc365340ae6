from f0_gym.hardware.emulator import TIMESTEP


class EmulatedClock:
    """Time that passes only while a client waits, and runs the emulator.

    No test then depends on the machine's load.
    """

    def __init__(self, emulator):
        self.emulator, self.time, self.running, self.on_tick = emulator, 1000.0, True, lambda: None
        emulator.advance(self.time)

    def now(self):
        return self.time - 987.0  # the two ends never share a clock

    def wait(self, links, seconds):
        self.time += TIMESTEP
        if self.running:
            self.emulator.advance(self.time + 1e-6)
            self.on_tick()
        for link in links:
            link.socket.poll(0)  # otherwise ZeroMQ notices messages only now and then

    def sleep(self, seconds):
        for _ in range(round(seconds / TIMESTEP)):
            self.wait([], TIMESTEP)
