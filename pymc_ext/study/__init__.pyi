from .by_hand import Pending as Pending, ask_study as ask_study, tell_study as tell_study
from .job import run_study as run_study
from .progress import describe_progress as describe_progress, report_so_far as report_so_far
from .reading import read_study as read_study
from .settings import (
    Document as Document,
    RunSettings as RunSettings,
    Section as Section,
    TableSource as TableSource,
    existing_file as existing_file,
    listed as listed,
    read_toml as read_toml,
    setting as setting,
    under as under,
    validate as validate,
)
from .trial import try_study as try_study
