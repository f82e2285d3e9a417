// Sends ten measurements to a node that runs burst.toml.
//
//     npm install zeromq @msgpack/msgpack && node sender.js tcp://127.0.0.1:5555
const { encode } = require("@msgpack/msgpack");
const { XPublisher } = require("zeromq");

async function main(address = "tcp://127.0.0.1:5555") {
  const socket = new XPublisher({ linger: 1000 });
  await socket.bind(address);

  // What is sent before the node has subscribed is lost.
  for await (const [event] of socket) {
    if (event.toString() === "\x01meas") break;
  }

  const run = Date.now(); // by which the node knows of a restart
  for (let k = 0; k < 10; k++) {
    await socket.send(["meas", encode({ run, k, mode: "received", y: [0.5 * k] })]);
  }
  socket.close();
}

main(process.argv[2]);
