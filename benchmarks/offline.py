"""`replay`, `fit` and the smoother against the scripts that they replace, as whole commands."""

import csv
import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from compiling import first_release
from jumpfilter.gains_store import compile_table, save_table
from jumpfilter.logs import read_log
from measure import COMMAND, against, example, example_path, interleaved, table, usage
from real_log import LOG
from rosbags import rosbag1
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

STEPS, POSES = 200_000, 26_000
START = """import sys
import numpy as np, pandas as pd
log = pd.read_csv(sys.argv[1])
F, H = np.array([[1, 0.1], [0, 1]]), np.array([[1.0, 0]])
Q = np.array([[1e-4, 1.5e-3], [1.5e-3, 0.03]])
"""
FILTERPY = """from filterpy.kalman import KalmanFilter
f = KalmanFilter(2, 1)
f.F, f.H, f.Q, f.R, f.P = F, H, Q, np.array([[0.0225]]), np.diag([1e4, 10])
"""
SAVE = """columns = ["range", "rate", "sd_range", "sd_rate"]
pd.DataFrame(rows, log["t"], columns).to_csv(sys.argv[2])
"""
SCRIPTS = {
    "replay": START
    + FILTERPY
    + """rows = []
for z in log["range"]:
    if (z - f.x[0, 0]) ** 2 <= 25 * (f.P[0, 0] + 0.0225):
        f.update(z)
    rows.append([*f.x[:, 0], *np.sqrt(f.P.diagonal())])
    f.predict()
"""
    + SAVE,
    "smooth": START
    + FILTERPY
    + """ranges = [None if z != z else z for z in log["range"]]
x, P, _, _ = f.batch_filter(ranges, update_first=True)
x, P, _, _ = f.rts_smoother(x, P)
rows = np.hstack([x[..., 0], np.sqrt(P.diagonal(axis1=1, axis2=2))])
"""
    + SAVE,
    "fit": START
    + """from statsmodels.tsa.statespace.mlemodel import MLEModel
class Range(MLEModel):
    start_params = [0.0, 0.0]
    def update(self, logs, **keywords):
        q, r = np.exp(super().update(logs, **keywords))
        self["state_cov"], self["obs_cov", 0, 0] = q * Q, r * 0.0225
model = Range(log["range"].to_numpy()[: int(sys.argv[2])], 2)
model["design"], model["transition"], model["selection"] = H, F, np.eye(2)
model.initialize_known(np.zeros(2), np.diag([1e4, 10]))
print(model.fit(disp=False, return_params=True))
""",
}


def there_and_back(path: str, steps: int) -> str:
    with open(LOG, newline="") as file:
        header, *rows = csv.reader(file)
    rows += rows[::-1]
    with open(path, "w") as file:
        file.write(",".join(header) + "\n")
        file.writelines(f"{k / 10:.4f},{','.join(rows[k % len(rows)][1:])}\n" for k in range(steps))
    return path


def race(
    name: str, ours: tuple[object, ...], theirs: tuple[object, ...], target: float
) -> list[str]:
    times = interleaved({"ours": partial(usage, *ours), "theirs": partial(usage, *theirs)}, 3)
    ratio = against(times["theirs"] / times["ours"], target)
    return [name, f"{times['ours']:.2f}", f"{times['theirs']:.2f}", ratio]


def commands(folder: str) -> None:
    log = there_and_back(f"{folder}/log.csv", STEPS)
    out = f"{folder}/out.csv"
    model = example_path("uwb")
    save_table(compile_table(example("uwb")), f"{folder}/table")
    replay = (*COMMAND, "replay", f"{folder}/table", log, "--gate", 5, "-o", out)
    if json.loads(usage(*replay, "--json").output)["rms"]["range"] > 0.21:
        raise SystemExit("replay does not compute the right answer")
    script = {name: (sys.executable, "-c", text, log) for name, text in SCRIPTS.items()}
    fit = ("fit", model, "-o", f"{folder}/fitted.toml")
    rows = [
        race("`replay`, against pandas and filterpy", replay, (*script["replay"], out), 15),
        race(
            "`replay --smooth`, against filterpy",
            (*replay, "--smooth"),
            (*script["smooth"], out),
            15,
        ),
        race("`fit`, against statsmodels", (*COMMAND, *fit, log), (*script["fit"], 100_000), 1),
        race(
            "`fit` of 2,592 steps, against the first release",
            (*COMMAND, *fit, LOG),
            (*first_release(folder), *fit, LOG),
            5,
        ),
    ]
    table("The UWB log, 200,000 steps", ["", "seconds", "the other's", "ratio"], rows)

    longer = there_and_back(f"{folder}/longer.csv", 10 * STEPS)
    short, long = usage(*replay), usage(*(longer if word == log else word for word in replay))
    rows = [
        [
            "seconds",
            f"{short.seconds:.2f}",
            f"{long.seconds:.2f}",
            against(long.seconds / short.seconds, 12, True),
        ],
        [
            "peak MiB",
            f"{short.peak_mib:.0f}",
            f"{long.peak_mib:.0f}",
            f"{long.peak_mib / short.peak_mib:.2f}x",
        ],
    ]
    table("`replay` of ten times the rows", ["", "200,000", "2,000,000", "ratio"], rows)


def bag(folder: str) -> None:
    store = get_typestore(Stores.ROS1_NOETIC)
    kind = "geometry_msgs/msg/PoseStamped"
    path = Path(folder, "log.bag")
    types = {name.rpartition("/")[2]: made for name, made in store.types.items()}
    types["Time"] = store.types["builtin_interfaces/msg/Time"]
    with rosbag1.Writer(path) as writer:
        topics = [writer.add_connection(f"/pose{i}", kind, typestore=store) for i in range(3)]
        for i in range(POSES):
            header = types["Header"](i, types["Time"](i // 30, i // 3 % 10 * 10**8), "map")
            pose = types["Pose"](
                types["Point"](np.sin(i / 99), 0, 0), types["Quaternion"](0, 0, 0, 1)
            )
            data = store.serialize_ros1(types["PoseStamped"](header, pose), kind)
            writer.write(topics[i % 3], i // 3 * 10**8, data)

    def decode() -> list[object]:
        with AnyReader([path]) as reader:
            own = reader.messages(reader.topics["/pose0"].connections)
            return [reader.deserialize(data, connection.msgtype) for connection, _, data in own]

    ours = partial(read_log, example("uwb"), path, columns={"range": "/pose0/pose/position/x"})
    if len(ours()) != len(decode()):
        raise SystemExit("the bag was not read whole")
    times = interleaved({"ours": ours, "rosbags": decode}, 7)
    row = [
        f"{times['ours']:.3f}",
        f"{times['rosbags']:.3f}",
        against(times["ours"] / times["rosbags"], 2, True),
    ]
    table(
        "One of three topics of a ROS 1 bag",
        ["`read_log`, s", "rosbags' decoding, s", "ratio"],
        [row],
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        bag(folder)
        if LOG.exists():
            commands(folder)
        else:
            print("\nThe public UWB log is not beside the checkout, so it was not measured.")


if __name__ == "__main__":
    main()
