from .call import (
    Call as Call,
    Run as Run,
    Simulator as Simulator,
    require_callable as require_callable,
    run_once as run_once,
)
from .causes import Cause as Cause
from .command import Command as Command, require_inside as require_inside
from .common_rows import CommonRows as CommonRows
from .conditions import Part as Part
from .engine import (
    Engine as Engine,
    bind as bind,
    count_workers as count_workers,
    keeping_runs as keeping_runs,
)
from .expected import Expected as Expected
from .folders import CallFolders as CallFolders
from .identity import digest as digest, fingerprints as fingerprints, identify as identify
from .keys import Key as Key
from .log import GIVE_UP_AFTER as GIVE_UP_AFTER, RunLog as RunLog
from .matching import Match as Match, in_order_of as in_order_of, match as match
from .placeholders import as_written as as_written
from .records import (
    RUNS_VERSION as RUNS_VERSION,
    Previous as Previous,
    describe_failures as describe_failures,
    from_user as from_user,
    stack_outputs as stack_outputs,
    to_dataset as to_dataset,
)
from .request import Request as Request, Unmatched as Unmatched
from .runner import Runner as Runner
from .script import Script as Script
from .server import UMBridge as UMBridge
from .store import RunStore as RunStore, copy_store as copy_store, stored_status as stored_status
from .telling import (
    are_same as are_same,
    call_with_id as call_with_id,
    columns_giving as columns_giving,
    read_told as read_told,
)
