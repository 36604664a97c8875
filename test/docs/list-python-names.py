"""Prints the public names of this Python's asyncio. usage: python3.13 list-python-names.py > python-names.txt"""

import asyncio
import asyncio.subprocess

CLASSES = """AbstractEventLoop Runner Handle TimerHandle Future Task TaskGroup Timeout Lock Event Condition Semaphore
Barrier Queue StreamReader StreamWriter Server Transport DatagramTransport SubprocessTransport""".split()

for name in sorted({*asyncio.__all__, "Process", "PIPE", "STDOUT", "DEVNULL"}):
    if not name.startswith("_"):
        print(name)
for owner in [*(getattr(asyncio, name) for name in CLASSES), asyncio.subprocess.Process]:
    for member in dir(owner):
        if not member.startswith("_"):
            print(f"{owner.__name__}.{member}")
