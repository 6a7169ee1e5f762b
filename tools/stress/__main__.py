"""Runs the stress test on a server, a PostgreSQL and a PgBouncer of its own."""

import argparse
import contextlib
import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence

import psycopg

from harness.observe import backends, eventually
from harness.pgbouncer import pgbouncer
from harness.postgres import Postgres, jdbc_options
from harness.server import Server
from harness.versions import prevent_hangs
from stress import tables
from stress.actor import Actor, Schedule
from stress.client import Client
from stress.others import Administrator, Killer, Teller

DATABASE = "stress"
POOLED_BACKENDS = 6
# No step may take longer.
BOUND_SECONDS = 60
TICK = 0.2
ACTIVITY = """SELECT pid, application_name, state, wait_event, pg_blocking_pids(pid), left(query, 150)
    FROM pg_stat_activity WHERE datname = current_database() AND state <> 'idle' ORDER BY xact_start"""


def supervise(
    pg: psycopg.Connection,
    actors: Sequence[Actor],
    work: Callable[[Actor], None],
    over: threading.Event,
    seconds: float,
) -> list[str]:
    """Runs each actor in a thread, and sets `over` at the first fault or when the time is up."""
    faults: list[str] = []

    def guarded(actor: Actor) -> None:
        try:
            work(actor)
        except Exception as error:
            faults.append(str(error))

    threads = [threading.Thread(target=guarded, args=[actor], daemon=True) for actor in actors]
    for thread in threads:
        thread.start()
    # Time is counted in ticks, so that a machine that was suspended has not hung.
    ticks, latest = 0, {actor: (0, 0) for actor in actors}
    while any(thread.is_alive() for thread in threads):
        time.sleep(TICK)
        ticks += 1
        if faults or ticks * TICK > seconds:
            over.set()
        for actor in actors:
            number, doing = actor.doing or (0, "")
            if not doing or number != latest[actor][0]:
                latest[actor] = (number, ticks)
            elif (ticks - latest[actor][1]) * TICK > BOUND_SECONDS:
                over.set()
                waits = [f"  {each.name}: {each.doing}" for each in actors if each.doing]
                waits += [f"  {row}" for row in pg.execute(ACTIVITY)]
                return [*faults, f"{actor.name} has waited for {BOUND_SECONDS} s.", *waits]
    return faults


def run(arguments: argparse.Namespace) -> list[str]:
    """Returns what went wrong."""
    with contextlib.ExitStack() as stack:
        postgres = stack.enter_context(Postgres(deadlock_timeout="200ms"))
        pg = postgres.create_database(DATABASE)
        port = stack.enter_context(pgbouncer(postgres, POOLED_BACKENDS))
        server = stack.enter_context(Server())
        direct = jdbc_options(pg)
        pooled = direct | {"url": f"jdbc:postgresql://127.0.0.1:{port}/{DATABASE}"}
        routes = {"directly": direct, "through PgBouncer": pooled}

        names, seed = [f"client{n}" for n in range(arguments.clients)], arguments.seed
        pg.execute(tables.schema(names))
        sessions = [server.session() for _ in names]
        clients = []
        for name, spark in zip(names, sessions, strict=True):
            prevent_hangs(spark)
            clients.append(Client(name, seed, spark, routes, postgres.connect(DATABASE)))
        others = [
            kind(kind.__name__, seed, postgres.connect(DATABASE))
            for kind in (Teller, Administrator, Killer)
        ]
        actors, schedule = [*clients, *others], Schedule(arguments.busy)
        faults = supervise(pg, actors, lambda a: a.run(schedule), schedule.over, arguments.seconds)
        # Afterwards every step must succeed, so no harm has lasted.
        for client in clients:
            faults = faults or supervise(
                pg, [client], lambda a: a.run_undisturbed(), schedule.over, 0
            )

        counts = sum((actor.counts for actor in actors), Counter[str]())
        for name, count in sorted(counts.items()):
            print(f"{name}: {count}")
        if "panicked" in server.log():
            faults.append(f"The server panicked:\n{server.log()[-4000:]}")
        if not faults:
            try:
                eventually(lambda: not backends(pg, "state <> 'idle'"))
            except AssertionError:
                faults.append(f"A transaction is still open: {pg.execute(ACTIVITY).fetchall()}")
            for spark in sessions:
                spark.stop()
        return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0, help="fixes the choices, not the timing")
    parser.add_argument("--clients", type=int, default=4)
    parser.add_argument(
        "--busy", type=float, default=1, help="the part of the time spent at work, such as 0.2"
    )
    arguments = parser.parse_args()
    if not 0 < arguments.busy <= 1 or arguments.clients < 1:
        parser.error("--busy must be above 0 and at most 1, and --clients at least 1.")
    print(f"seed: {arguments.seed}")
    if faults := run(arguments):
        print("\n".join(faults), file=sys.stderr, flush=True)
        sys.stdout.flush()
        # PySpark would wait for the calls that hang, and for a server that has gone.
        os._exit(1)
    print("Every invariant held.")


if __name__ == "__main__":
    main()
