"""Stands in for the extension, and has runner.c do its work in another process."""

import math
import shlex
import struct
import subprocess

import numpy as np


class Emulated:
    def __init__(self, command):
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(shlex.split(command), stdin=pipe, stdout=pipe)
        self.name = self.process.stdout.readline().decode().strip()

    def instruction_sets(self):
        return (self.name,)

    def run(self, instruction_set, kernel, arrays, numbers):
        send = self.process.stdin.write
        send(struct.pack(f"32s{len(numbers)}d", kernel.encode(), *numbers))
        for array in arrays:
            head = (ord(array.dtype.char), array.ndim, math.prod(array.shape[1:]), array.nbytes)
            send(struct.pack("8q", *head, *(*array.shape, 0, 0, 0)[:4]))
            send(array.tobytes())
        self.process.stdin.flush()

        (status,) = self.process.stdout.read(1)
        for array in arrays:
            values = np.frombuffer(self.process.stdout.read(array.nbytes), array.dtype)
            array[...] = values.reshape(array.shape)
        if status:
            raise ValueError(f"The arguments of {kernel} do not fit each other.")
