"""The commands that write and compare runs.

torch takes seconds to import, so nothing here imports it before the keys and paths are checked.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import yaml
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import env_override
from hydra.types import RunMode
from omegaconf import OmegaConf

import premov
from premov.cli.application import Application, Job, parse_overrides
from premov.cli.sweep_summary import SWEEPS_OWN
from premov.cli.sweeps import run_sweep
from premov.cli.user_configs import check_config_dir, check_user_presets
from premov.config.passwords import PASSWORD_VARIABLE, split_password
from premov.config.presets import data_preset, preset_names, with_fast_trainer
from premov.config.settings import Settings
from premov.config.source_keys import FIXED, refuse_fixed
from premov.config.typed import keywords
from premov.errors import PremovError
from premov.notes import Code
from premov.shell import quoted
from premov.storage.files import new_folder, refuse_to_overwrite
from premov.storage.run_folder import RunFolder, find_notes

if TYPE_CHECKING:
    from premov.datasets.base import Dataset


def train_command(args: argparse.Namespace) -> None:
    _launch(args, "config", _train)


def tune_command(args: argparse.Namespace) -> None:
    if args.config_dir:  # a user's preset may hold the URL, which Hydra would store with a sweep
        with suppress(PremovError):  # `_launch` says what is wrong
            name, words = args.config_name or "tune", [split_password(w)[0] for w in args.overrides]
            config = OmegaConf.to_container(Application(name, words, args.config_dir).preview())
            url = str(cast(dict[str, Any], config).get("tune", {}).get("storage"))
            if split_password(url)[1] and "${" not in url:
                args.overrides.insert(
                    0, f"++tune.storage={QuotedString(url, Quote.single).with_quotes()}"
                )
    with _password_in_environment(args):
        _launch(args, "tune", _tune)


@contextmanager
def _password_in_environment(args: argparse.Namespace) -> Iterator[None]:
    """Move the database's password out of the overrides, which Hydra prints and stores.

    The jobs of every launcher inherit the environment.
    """
    environment = {}
    for i, word in enumerate(args.overrides):
        if word.lstrip("+").startswith(("tune.storage=", "tune={")):
            args.overrides[i], password = split_password(word)
            environment = {PASSWORD_VARIABLE: password} if password else {}
    with env_override(environment):
        yield


def source_command(args: argparse.Namespace) -> None:
    """Run ``evaluate``, ``adapt`` or ``explain``, which all start from a stored decoder."""
    _launch(args, args.command, partial(_from_source, args.command, args.source, args.allow))


def _launch(args: argparse.Namespace, config_name: str, work: Callable[[Job], RunFolder]) -> None:
    """Do ``work`` once or as a sweep, or print what one of Hydra's flags asks for."""
    if (args.resolve or args.package) and not args.cfg:
        raise PremovError("--resolve and --package say what --cfg prints. Add --cfg job.")
    application = Application(args.config_name or config_name, args.overrides, args.config_dir)
    if args.config_dir:
        check_config_dir(args.config_dir, args.config_name, config_name)
    if args.info or args.hydra_help:  # these help to find out why a config does not compose
        application.show(args)
        return

    preview = application.preview()
    if args.config_dir:
        check_user_presets(args.config_dir, preview, application.overrides, config_name)
    if args.cfg:
        application.show(args)
        return

    if args.command in FIXED:
        refuse_fixed(args.command, args.overrides, args.source)
    if args.multirun or preview.hydra.mode == RunMode.MULTIRUN:
        run_sweep(application, preview, work)
    else:
        application.run_once(preview, lambda job: _print_summary(work(job)))


def _train(job: Job) -> RunFolder:
    dataset, settings = _dataset_and_settings(job)
    return premov.train(dataset, settings, job.folder)


def _tune(job: Job) -> RunFolder:
    # The URL leaves the job's config, which a sweep stores if the job fails.
    options = dict(job.config.get("tune") or {})
    job.config["tune"] = {key: value for key, value in options.items() if key != "storage"}
    if not (search := job.config.get("search")):
        raise PremovError(
            "This model has no search space. For a network, add search=network. Or write your own "
            "as search/NAME.yaml in a --config-dir."
        )
    dataset, settings = _dataset_and_settings(job, without=("search", "tune"))

    from premov.runs.fitting import will_classify  # imports torch
    from premov.search.searched_keys import applicable

    search = applicable(search, settings, will_classify(dataset, settings))
    url = options.pop("storage", None)
    options = keywords(premov.tune, options, "tune.")
    return premov.tune(dataset, settings, job.folder, search, **options, storage=url)


def _from_source(command: str, source: Path, allow: list[str], job: Job) -> RunFolder:
    dataset, settings = _dataset_and_settings(job)
    call = getattr(premov, command)
    return call(Path(job.input_path(source)), dataset, job.folder, settings, allow)


def _dataset_and_settings(job: Job, without: tuple[str, ...] = ()) -> tuple["Dataset", Settings]:
    config = {key: value for key, value in job.config.items() if key not in without}
    if isinstance(config.get("checkpoint_dir"), str):
        config["checkpoint_dir"] = job.output_path(config["checkpoint_dir"])
    settings = Settings.from_plain(config | {"overridden": job.overridden})
    if job.keeps_fast_trainer:
        settings = with_fast_trainer(settings)

    from premov.datasets.opening import build_dataset  # imports MNE

    data = config.get("data", {})
    dataset = build_dataset(_with_absolute_roots(data, job) if job.has_changed_dir else data)
    dataset.chosen_subjects()  # refuses a wrong data.root or data.subjects
    return dataset, settings


def _with_absolute_roots(data: Any, job: Job) -> Any:
    """Copy the ``data`` keys, with each source's ``root`` as seen from the launch folder."""
    if not isinstance(data, dict):  # `build_dataset` refuses it
        return data
    data = dict(data)
    if "_target_" not in data and data.get("name") in preset_names("data"):
        default_root = data_preset(data["name"]).get("root")
    else:
        default_root = None
    if (root := data.get("root", default_root)) is not None:
        data["root"] = job.input_path(str(root))
    if isinstance(data.get("sources"), list):
        data["sources"] = [_with_absolute_roots(source, job) for source in data["sources"]]
    return data


def rerun_command(args: argparse.Namespace) -> None:
    """Give Hydra its own overrides. All others change the stored settings."""
    changes: dict[str, Any] = {}
    hydra_overrides = []
    for word, override in zip(args.overrides, parse_overrides(args.overrides), strict=True):
        if override.is_hydra_override():
            hydra_overrides.append(word)
        elif override.is_delete() or override.is_sweep_override():
            raise PremovError(f"Cannot rerun with {word}. Give the key one value, or null.")
        else:
            changes[override.key_or_group] = override.value()
    application = Application("rerun", hydra_overrides)
    preview = application.preview()
    if preview.hydra.mode == RunMode.MULTIRUN:
        raise PremovError("premov rerun repeats one run. Leave out hydra.mode=MULTIRUN.")
    application.run_once(preview, partial(_rerun, args.run, changes, args.allow))


def _rerun(run: Path, changes: dict[str, Any], allow: list[str], job: Job) -> None:
    run = Path(job.input_path(run))
    if job.has_changed_dir:
        changes = _with_absolute_paths(changes, RunFolder(run), job)
    _print_summary(premov.rerun(run, job.folder, changes, allow))


def _with_absolute_paths(changes: dict[str, Any], run: RunFolder, job: Job) -> dict[str, Any]:
    """Copy a rerun's changes, with each path as seen from the launch folder."""
    changes = dict(changes)
    for key in changes.keys() & {"source", "data.root"}:
        changes[key] = job.input_path(str(changes[key]))
    if isinstance(sources := changes.get("data.sources"), list):
        changes["data.sources"] = [_with_absolute_roots(source, job) for source in sources]
    with suppress(PremovError):  # `rerun` says what is wrong with the run
        stored = run.config.get("checkpoint_dir")
        if stored and len(Path(stored).parts) == 1:  # `rerun` makes no folder that lies deeper
            changes.setdefault("checkpoint_dir", stored)
    if isinstance(changes.get("checkpoint_dir"), str):
        changes["checkpoint_dir"] = job.output_path(changes["checkpoint_dir"])
    return changes


def _print_summary(run: RunFolder) -> None:
    from premov.reporting.terminal import print_run

    if "search" in run.config:
        _print_best_settings(run)
    print_run(run)


def _print_best_settings(run: RunFolder) -> None:
    """Print each stored decoder's tuned settings, as overrides for ``premov train``."""
    from premov.evaluation.best_trials import winners

    config = run.config
    ties = {
        note.fields["study"]: note.fields["keys"] for _, note in find_notes(run, Code.SEARCH_TIED)
    }
    # The stored decoder is that of a subject's last fold.
    last = {study.rpartition("/")[0]: (study, values) for study, values in winners(run).items()}
    for subject, (study, values) in last.items():
        words = " ".join(quoted(_as_override(key, value, config)) for key, value in values.items())
        name = subject if subject.isprintable() else repr(subject)
        if study in ties:
            print(
                f"No best for {name}, as other values of {ties[study]} tied exactly. Used: {words}"
            )
        else:
            print(f"Best for {name}: {words}")


def _as_override(key: str, value: Any, config: dict[str, Any]) -> str:
    *groups, last = key.split(".")
    if last == "name" and groups != ["model"] and len(groups) == 1:  # a preset
        return f"{groups[0]}={value}"
    for group in groups:
        config = config.get(group) or {}
    text = yaml.safe_dump([value], default_flow_style=True, width=10**6).strip()[1:-1]
    return f"{'' if last in config else '++'}{key}={text.replace(', ', ',')}"


def compare_command(args: argparse.Namespace) -> None:
    from premov.reporting.comparison_report import FILES, write_comparison
    from premov.reporting.terminal import print_comparison

    if args.out is not None:
        if (args.out / "run.json").exists():
            raise PremovError(f"{args.out} is a run, with its own report. Choose another --out.")
        for name in FILES:
            refuse_to_overwrite(args.out / name, args.force or (args.out / SWEEPS_OWN).exists())
    comparison = premov.compare(args.paths, args.metric, args.baseline)
    print_comparison(comparison)
    folder = args.out or new_folder(Path("outputs", "compare", time.strftime("%Y-%m-%d_%H-%M-%S")))
    write_comparison(comparison, folder)
    (folder / SWEEPS_OWN).unlink(missing_ok=True)  # it is the user's now
    print(f"Report: {folder / 'report.html'}")
