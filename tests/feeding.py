"""The stream core without sockets, on a clock that the test moves."""

import msgpack
import numpy as np
from jumpfilter.node.estimator.runner import Runner
from jumpfilter.node.stream import MESSAGE_COUNTERS, Rules, Stream, wire
from jumpfilter.node.stream.health import Health

SECOND = 10**9


class Feed:
    """Sends messages as bytes, and keeps what a node would publish."""

    def __init__(self, table, gate=None, infer_mode=False, **rules):
        self.table, self.now, self.sent = table, 0, 0
        self.stream = Stream(Runner(table, gate, infer_mode=infer_mode), Rules(**rules))
        self.counters, self.health = self.stream.counters, Health(self.stream.flow)

    def send(self, topic="meas", **fields):
        self.sent += 1
        message = wire.decode(self.stream.model, [topic.encode(), msgpack.packb(fields)])
        published = self.stream.receive(message, self.now)
        assert sum(self.counters[name] for name in MESSAGE_COUNTERS) == self.sent
        return self._publish(published)

    def steps(self, ks, offset=0.0, **fields):
        fields = {"mode": "received"} | fields
        return [est for k in ks for est in self.send(k=k, y=[np.sin(k) + offset], **fields)]

    def wait(self, seconds):
        self.now += round(seconds * SECOND)
        return self._publish(self.stream.tick(self.now))

    def status(self):
        return self.health.fields(self.now)

    def _publish(self, results):
        for result in results:
            self.health.observe(result, 0, self.now)
        return [wire.estimate_fields(result, True) for result in results]
