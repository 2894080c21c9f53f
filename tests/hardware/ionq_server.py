"""A loopback stand-in for IonQ's API v0.4, for the real plugin to talk to.

    with ionq_server() as server:
        device = qml.device("ionq.qpu", wires=2, api_key="test")
        ...
        server.jobs  # every payload that was accepted

It checks each job against the published schema and limits, and simulates it with NumPy. The ideal
simulator returns exact probabilities. A noise model or a QPU returns sampled frequencies, with no
gate noise. With debiasing, which is on by default from 500 shots on a QPU, half of the shots come
from a variant with a coherent error, so that they do not share one state.
"""

import json
import os
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest import mock
from urllib.parse import parse_qs, urlsplit

import numpy as np
from dense import pauli
from pennylane_ionq.api_client import APIClient
from scipy.linalg import expm

BACKENDS = {"simulator", "qpu.aria-1", "qpu.aria-2", "qpu.forte-1", "qpu.forte-enterprise-1"}
FIELDS = {"type", "backend", "input", "shots", "name", "metadata", "settings", "noise", "dry_run"}
ROOT_X = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2
FIXED = {
    **{name: pauli(name.upper()) for name in "xyz"},
    "h": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "s": np.diag([1, 1j]),
    "si": np.diag([1, -1j]),
    "t": np.diag([1, np.exp(0.25j * np.pi)]),
    "ti": np.diag([1, np.exp(-0.25j * np.pi)]),
    "v": ROOT_X,
    "vi": ROOT_X.conj().T,
    "cnot": np.eye(4)[[0, 1, 3, 2]],
    "swap": np.eye(4)[[0, 2, 1, 3]],
}
GENERATORS = {"rx": "X", "ry": "Y", "rz": "Z", "xx": "XX", "yy": "YY", "zz": "ZZ"}


def simulate(gates, num_qubits):
    """Outcome probabilities, with qubit 0 as the least significant bit, as IonQ numbers them."""
    state = np.zeros((2,) * num_qubits, complex)
    state.flat[0] = 1
    for gate in gates:
        qubits = gate.get("targets") or [gate[key] for key in ("control", "target") if key in gate]
        matrix = FIXED.get(gate["gate"])
        if matrix is None:
            matrix = expm(-0.5j * gate["rotation"] * pauli(GENERATORS[gate["gate"]]))
        front = np.moveaxis(state, qubits, range(len(qubits)))
        front = (matrix @ front.reshape(len(matrix), -1)).reshape(front.shape)
        state = np.moveaxis(front, range(len(qubits)), qubits)
    return abs(state.T.ravel()) ** 2


def circuits_of(job):
    if job["type"] == "ionq.circuit.v1":
        return [job["input"]["circuit"]]
    return [entry["circuit"] for entry in job["input"]["circuits"]]


def require(condition, message):
    if not condition:
        raise ValueError(message)


class IonQServer(HTTPServer):
    """``jobs`` holds the accepted payloads; those with an index in ``failing`` end as failed."""

    def __init__(self, seed):
        super().__init__(("127.0.0.1", 0), Handler)
        self.jobs = []
        self.failing = set()
        self.sharpened = False
        self.results = {}
        self.rng = np.random.default_rng(seed)

    def submit(self, job):
        require(set(job) <= FIELDS, "unknown field")
        require(job["type"] in ("ionq.circuit.v1", "ionq.multi-circuit.v1"), "unknown type")
        require(job["backend"] in BACKENDS, "unknown backend")
        require(job["input"]["gateset"] == "qis", "this stand-in has no native gates")
        shots = job.get("shots", 100)
        require(isinstance(shots, int) and 1 <= shots <= 10**6, "shots out of range")
        require(1 <= job.get("noise", {}).get("seed", 1) < 2**31, "seed out of range")
        circuits = circuits_of(job)
        require(len(circuits) <= 5000 and sum(map(len, circuits)) <= 150_000, "job too large")
        results = [self.run(job, gates, shots) for gates in circuits]
        if job["type"] == "ionq.circuit.v1":
            [result] = results
        else:
            result = {str(uuid.uuid4()): histogram for histogram in results}
        fails = len(self.jobs) in self.failing or not all(circuits)
        identifier = str(uuid.uuid4())
        self.results[identifier] = None if fails else result
        self.jobs.append(job)
        return identifier

    def run(self, job, gates, shots):
        num_qubits = job["input"]["qubits"]
        values = simulate(gates, num_qubits)
        noise = job.get("noise", {})
        mitigation = job.get("settings", {}).get("error_mitigation", {})
        if job["backend"] != "simulator" and mitigation.get("debiasing", shots >= 500):
            tilt = {"gate": "rx", "target": 0, "rotation": 1.0}
            values = (values + simulate([*gates, tilt], num_qubits)) / 2
        if job["backend"] != "simulator" or noise.get("model", "ideal") != "ideal":
            rng = np.random.default_rng(noise["seed"]) if "seed" in noise else self.rng
            values = np.round(rng.multinomial(shots, values / values.sum()) / shots, 9)
        return {str(outcome): value for outcome, value in enumerate(values) if value > 1e-12}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        try:
            require(self.path == "/v0.4/jobs", "unknown path")
            require(self.headers["Authorization"].startswith("apiKey "), "no key")
            self.reply(201, {"id": self.server.submit(json.loads(body)), "status": "submitted"})
        except (KeyError, ValueError) as error:
            self.reply(400, {"statusCode": 400, "error": "Bad Request", "message": repr(error)})

    def do_GET(self):
        url = urlsplit(self.path)
        identifier, _, rest = url.path.removeprefix("/v0.4/jobs/").partition("/")
        self.server.sharpened |= parse_qs(url.query).get("sharpen") == ["True"]
        if identifier not in self.server.results:
            self.reply(404, {"statusCode": 404, "error": "Not Found"})
        elif self.server.results[identifier] is None:
            self.reply(200, {"id": identifier, "status": "failed"})
        elif rest:
            self.reply(200, self.server.results[identifier])
        else:
            results = {"probabilities": {"url": f"{url.path}/results/probabilities"}}
            self.reply(200, {"id": identifier, "status": "completed", "results": results})

    def reply(self, status, content):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@contextmanager
def ionq_server(seed=0):
    """Start the stand-in, and point the plugin at it while the block runs."""
    server = IonQServer(seed)
    thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
    thread.start()
    address = f"http://127.0.0.1:{server.server_port}/v0.4"
    try:
        with (
            mock.patch.object(APIClient, "BASE_URL", address),
            mock.patch.dict(os.environ, no_proxy="127.0.0.1"),
        ):
            yield server
    finally:
        server.shutdown()
        thread.join()
        server.server_close()
