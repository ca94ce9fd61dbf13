"""`from_visits` as a plain loop over one subject's visits, on whole days or any other numbers."""

INF = float("inf")


def first_and_last_clear(visits):
    """The last clear time before the first true one, and that time. `visits` holds (time, flag) pairs."""
    left = None
    for time in sorted({time for time, _ in visits}):
        flags = {flag for other, flag in visits if other == time}
        if True in flags:
            return left, time
        if False in flags:
            left = time
    return left, INF


def one_subject(visits, death=None, *, death_as="exact", max_gap=None, cutoff=None):
    """`left, right, start_left, start_right, reason` from (time, event, start_event) triples."""
    cut = False
    if cutoff is not None:
        cut = any(time > cutoff and event is not None for time, event, _ in visits)
        visits = [visit for visit in visits if visit[0] <= cutoff]
        if death is not None and death > cutoff:
            death, cut = None, True
    clear, right = first_and_last_clear([(time, event) for time, event, _ in visits])
    left, followed = max(clear or 0, 0), right
    kind = "event" if right < INF else "death" if death is not None else None
    if kind is None:
        reason = "cutoff" if cut else "no usable assessment" if clear is None else "no event"
        reason = f"censored, {reason}"
    elif max_gap is not None and (right if kind == "event" else death) - left > max_gap:
        right, followed, reason = INF, left, f"censored, {kind} after a gap"
    elif kind == "event":
        tied = any(time == right and event is False for time, event, _ in visits)
        reason = "event, same day as a clear assessment" if tied else "event"
    else:
        alive = [time for time, event, _ in visits if event is False and time < death]
        left, right, reason = death if death_as == "exact" else max([0, *alive]), death, "death"
    start_left, start_right = first_and_last_clear([(t, start) for t, _, start in visits if t <= followed])
    return left, right, max(start_left or 0, 0), start_right, reason


def one_exit(visits, death, last_alive, cutoff):
    """`exit, dead` from (time, event, start_event) triples."""
    cutoff = INF if cutoff is None else cutoff
    if death is not None:
        return min(death, cutoff), death <= cutoff
    alive = [0, last_alive or 0, *(time for time, event, _ in visits if event is not None)]
    return min(max(alive), cutoff), False


def partial_start(visits, right):
    """`start_left, start_right` from (first day, last day, start_event) triples, for an event at `right`."""
    visits = [visit for visit in visits if visit[0] <= right]
    started = [(first, min(last, right)) for first, last, start in visits if start]
    onset = min([first for first, _ in started], default=INF)
    clear = [first for first, last, start in visits if start is False and last < onset]
    return max([0, *clear]), min([last for _, last in started], default=INF)
