"""The report's methods section: a paragraph and its references, written from a run's config."""

from collections.abc import Callable, Iterator
from typing import Any

import datasets_tfds
from datasets_tfds.bands import BANDS, DE_LDS, band_of
from eegjax.config import as_tuple
from eegjax.data.channels import reference_channels
from eegjax.data.pipeline import ENTROPY
from eegjax.evaluation.verdict import count_units, target_in
from eegjax.splits import describe_label
from eegjax.splits.advice import describe_causes

Cite = Callable[[str], str]

_PROTOCOLS = {
    "loto": "leaving out one trial at a time",
    "loso": "leaving out one subject at a time",
    "fixed": "on a fixed split",
    "trial_kfold": "by cross-validation over whole trials",
    "subject_kfold": "by cross-validation over whole subjects",
    "chronological": "on each session's later trials, after training on its first {train_trials}",
    "cross_session": "leaving out one session at a time",
    "cross_block": "leaving out one block of trials at a time",
    "cross_stimulus": "leaving out one stimulus at a time",
    "cross_subject_stimulus": "on new subjects with new stimuli, leaving out one group of each at a time",
    "custom": "on folds of our own",
}
_FROM_DATA = ("topics", "entropies")  # The options that a run fills in.
_MNE = "Gramfort et al., MEG and EEG data analysis with MNE-Python, Frontiers in Neuroscience 7, 2013."
_NEUROKIT = (
    "Makowski et al., NeuroKit2: a Python toolbox for neurophysiological signal processing, Behavior Research "
    "Methods 53(4), 2021."
)
_ALIGNMENT = (
    "He and Wu, Transfer learning for brain-computer interfaces: a Euclidean space data alignment approach, "
    "IEEE Trans. Biomed. Eng. 67(2), 2020."
)
_ENTROPY = "Duan, Zhu and Lu, Differential entropy feature for EEG-based emotion classification, IEEE EMBS NER, 2013."
_ADAPTATIONS = {
    "adversarial": (
        "against an adversary",
        "Ganin et al., Domain-adversarial training of neural networks, JMLR 17, 2016.",
    ),
    "mmd": (
        "by their maximum mean discrepancy",
        "Long, Cao, Wang and Jordan, Learning transferable features with deep adaptation networks, ICML, 2015.",
    ),
}
_ADAM = "Kingma and Ba, Adam: a method for stochastic optimization, ICLR, 2015."
_ADAMW = "Loshchilov and Hutter, Decoupled weight decay regularization, ICLR, 2019."
_MIXUP = "Zhang, Cisse, Dauphin and Lopez-Paz, mixup: beyond empirical risk minimization, ICLR, 2018."
_CORRECTION = "Nadeau and Bengio, Inference for the generalization error, Machine Learning 52, 2003."
_PERMUTATION = "Ojala and Garriga, Permutation tests for studying classifier performance, JMLR 11, 2010."
_CONDITIONAL = (
    "Shah and Peters, The hardness of conditional independence testing and the generalised covariance measure, "
    "Annals of Statistics 48(3), 2020."
)
_JAX = "Bradbury et al., JAX: composable transformations of Python+NumPy programs, 2018."


def methods(summary: dict[str, Any]) -> tuple[str, list[str]]:
    """Returns the paragraph, and the references that it cites by number."""
    references: list[str] = []

    def cite(reference: str) -> str:
        references.extend({reference} - set(references))
        return f"[{references.index(reference) + 1}]"

    sentences = [sentence for part in (_data, _models, _evaluation) for sentence in part(summary, cite)]
    versions, seed = summary["versions"], summary["config"]["seed"]
    sentences.append(
        f"We used eegjax {versions['eegjax']} with JAX {versions['jax']} {cite(_JAX)} and the seed {seed}."
    )
    return " ".join(sentences), references


def _data(summary: dict[str, Any], cite: Cite) -> Iterator[str]:
    data = summary["config"]["data"]
    names = {"folder": [], "table": [], "arrays": [], "joint": data["corpora"]}.get(data["dataset"], [data["dataset"]])
    corpora = [datasets_tfds.builder_class(name).DESCRIPTION for name in names]
    source = _listed([f"{corpus.title} {cite(corpus.citation)}" for corpus in corpora]) or "our own recordings"
    target = {"label": "the label", "subject": "the person"}.get(data["target"], data["target"])
    kind = f"{len(summary['class_names'])} classes" if summary["class_names"] else "as a number"
    eeg = summary.get("waves", summary["ch_names"])
    features = [name for name in summary["ch_names"] if name not in eeg]
    inputs = [f"{len(names)} {noun}" for noun, names in (("channels", eeg), ("features", features)) if names]
    yield (
        f"We predicted {target} ({kind}) from {_listed(inputs)} of "
        f"{'a SIMULATED copy of ' * summary['simulated']}{source}."
    )
    if summary["threshold"] is not None:
        yield f"Ratings up to {summary['threshold']:g} counted as low."
    if sessions := data.get("sessions"):
        yield f"Only the session{'s' * (len(sessions) > 1)} {_listed(list(map(str, sessions)))} took part."
    eeg = summary.get("recorded", eeg)
    if reference := data.get("reference"):
        named = reference_channels(reference)
        yield f"The EEG was referenced to {'the mean of ' * (len(named) != 1)}{_listed(named) or 'all its channels'}."
    steps = {
        "start_seconds": "cropped from {:g} s",
        "stop_seconds": "cropped to end at {:g} s",
        "last_seconds": "cropped to its last {:g} s",
        "l_freq": "high-pass filtered at {:g} Hz",
        "h_freq": "low-pass filtered at {:g} Hz",
        "notch_freq": "notch filtered at {:g} Hz where its rate allowed",
        "sfreq": "resampled to {:g} Hz",
    }
    if done := [text.format(data[key]) for key, text in steps.items() if data.get(key) and (eeg or "seconds" in key)]:
        whose = "'s EEG" * bool(eeg and features)
        yield f"Each trial{whose} was {_listed(done)}{f' with MNE {cite(_MNE)}' if eeg else ''}."
    if most := data.get("reject_uv"):
        yield f"Windows in which a channel spanned more than {most:g} µV were left out, of training and of testing."
    yield from _entropy(data, cite)
    body = [name for name in features if not band_of(name)]
    if body and data["dataset"] not in ("table", "arrays", "smile"):
        yield (
            f"Each signal of the body was filtered at its own rate, with any beats and breaths found by "
            f"NeuroKit2 {cite(_NEUROKIT)}, and gave the features {_listed(body)}."
        )
    if data["align"]:
        yield f"Each subject's sessions were whitened by Euclidean alignment {cite(_ALIGNMENT)}."
    if data["scaling"] != "training":
        unit = "trial" if data["scaling"] == "trial" else "session of each subject"
        yield f"Channels were standardised within each {unit}."
    adapting = {candidate["has_epochs"] for candidate in summary["candidates"] if candidate["options"].get("adapt")}
    if False in adapting:
        yield "Each session's mean was subtracted from its features."
    if True in adapting:
        yield "Networks took the statistics of their batch norms from each session, in training and in testing."
    if kind := summary["config"]["train"].get("adaptation"):
        how, paper = _ADAPTATIONS[kind]
        yield (
            f"Networks were trained to embed the test windows, without their labels, as they did the training windows, "
            f"{how} {cite(paper)}, with a weight that rose to {summary['config']['train']['adaptation_weight']:g}."
        )
    if summary["transductive"]:
        yield "This used the unlabelled test signals, so the results are transductive."
    if features and summary["windowing"]["length"] == 1 and data["dataset"] in ("table", "arrays"):
        yield "Each row of a table was one window."
        return
    if data["dataset"] == "arrays":
        yield f"Windows of {summary['windowing']['length'] / summary['sfreq']:g} s were given as arrays."
        return
    unit = "rows" if data["dataset"] == "table" else "s"
    overlap = f"overlapping by {data['overlap_seconds']:g} {unit}" if data["overlap_seconds"] else "without overlap"
    yield f"Trials were cut into windows of {data['window_seconds']:g} {unit}, {overlap}."


def _entropy(data: dict[str, Any], cite: Cite) -> Iterator[str]:
    if data["variant"] == DE_LDS:
        yield f"The features were the corpus's own smoothed differential entropies {cite(_ENTROPY)}."
    if data["features"] == ENTROPY:
        bands = _listed([f"{low}-{high}" for low, high in BANDS.values()])
        yield f"Each second of each channel gave its differential entropy {cite(_ENTROPY)} at {bands} Hz."
    if seconds := data.get("smooth_seconds"):
        yield f"It was smoothed within each trial by a Kalman smoother with a time constant of {seconds:g} s."
    if seconds := data.get("baseline"):
        yield f"Its mean in the {seconds:g} s before each of a session's trials was subtracted from the whole session."


def _models(summary: dict[str, Any], cite: Cite) -> Iterator[str]:
    model, train, candidates = summary["config"]["model"], summary["config"]["train"], summary["candidates"]
    names = list(dict.fromkeys(_model(candidate, cite) for candidate in candidates))
    yield f"The model{' was' if len(names) == 1 else 's were'} {_listed(names)}."
    if kinds := next((fitted["shares"] for fitted in summary["folds"][0]["models"] if "shares" in fitted), None):
        yield (
            f"It averaged ridge regressions on {_listed([kind.replace('_', ' ') for kind in kinds])} features, "
            "weighted by their scores on inner folds of the training data."
        )
    if any(candidate.get("external") for candidate in candidates):
        yield "It was trained outside eegjax, which scored its predictions."
    measure = _measure(summary, train)
    networks = [candidate for candidate in candidates if candidate["has_epochs"]]
    yield from dict.fromkeys(text for network in networks for text in _training(summary, network, cite))
    if networks:
        yield from _start(summary)
        if train["crops_per_trial"]:
            yield f"An epoch took {train['crops_per_trial']} random crop(s) of each trial."
        augment = summary["config"]["augment"]
        texts = {
            "shift_seconds": "shifts of up to {:g} s",
            "channel_dropout": "channel dropout of {:g}",
            "noise": "noise of {:g} SD",
            "mixup": "mixup with alpha {:g}",
        }
        if used := [text.format(augment[key]) for key, text in texts.items() if augment[key]]:
            yield f"Training windows were augmented by {_listed(used)}{f' {cite(_MIXUP)}' if augment['mixup'] else ''}."
        if model["seeds"] > 1:
            yield f"Each network was trained with {model['seeds']} seeds."
    if balanced := [candidate["model"] for candidate in candidates if candidate["balance_classes"]]:
        yield f"Classes were weighted equally in training {_listed(list(dict.fromkeys(balanced)))}."
    if settings := summary["folds"][0].get("candidates"):
        yield f"Each fold chose among {len(settings)} candidates by validation {measure}."
    if (averaged := max(len(fold["models"]) for fold in summary["folds"])) > 1:
        answer = "probability" if summary["class_names"] else "prediction"
        yield f"A fold's answer was the mean {answer} of {'up to ' * bool(settings)}{averaged} models."


def _training(summary: dict[str, Any], network: dict[str, Any], cite: Cite) -> Iterator[str]:
    """Where the user's `Network` has an optimiser or a loss of its own, the keys that these replace are None."""
    train = {"optimizer": "adam"} | summary["config"]["train"] | network.get("train", {})

    def either(key: str) -> str:
        return " or ".join(f"{value:g}" for value in as_tuple(train[key]))

    parts = ["an optimiser of our own"]
    if train["optimizer"]:
        half, warmup = train["cosine_half_period"], train.get("warmup_epochs")
        rate = f"a learning rate of {either('learning_rate')}"
        rate += f" on a cosine schedule with a half period of {half} epochs" if half else ""
        rate += f" with a linear warm-up of {warmup:g} epochs" if warmup else ""
        parts = [f"Adam {cite(_ADAM)}" if train["optimizer"] == "adam" else f"AdamW {cite(_ADAMW)}", rate]
    parts.append(f"batches of {either('batch_size')}")
    parts += [f"weight decay {either('weight_decay')}"] if train["optimizer"] else []
    parts += [f"gradients clipped to a norm of {either('clip_norm')}"] if train.get("clip_norm") else []
    if train["label_smoothing"] is None:
        parts.append("a loss of our own")
    else:
        parts.append(f"label smoothing {either('label_smoothing')}" if summary["class_names"] else "a squared error")
    parts += [] if summary["class_names"] else ["labels standardised by the training data"]
    who, patience = network["model"] + " was" if "train" in network else "Networks were", train.get("patience")
    yield f"{who} trained for {'up to ' * bool(patience)}{train['epochs']} epochs with {_listed(parts)}."
    if (steps := train.get("min_epoch_steps", 1)) > 1:
        most = f", but at most {train['max_repeats']} times" if train.get("max_repeats") else ""
        yield f"An epoch repeated its windows until it had at least {steps} steps{most}."
    waves = network.get("waves", {})  # A network of features has none of these, whatever the config says.
    if "whiten" in waves and not summary["config"]["model"]["start"]:
        yield (
            "Windows were whitened in time and across channels, as fitted to the training windows, divided by the "
            "square root of their size, and clipped."
        )
    if "blend" in waves:
        alike = target_in(summary).worded("class and session")
        yield f"With a chance of {waves['blend']:g}, a training window was blended with one of its {alike}."
    if "rotate" in waves:
        yield f"With a chance of {waves['rotate']:g}, a training window was rotated in time by a random amount."
    if patience:
        yield f"Training stopped after {patience} epochs without a better one."
    if summary.get("validated", True):
        measure = _measure(summary, train)
        yield f"The epoch with the best validation {measure} was tested, or the last in a fold without any."
    else:
        yield "The last epoch was tested."


def criterion_of(summary: dict[str, Any], train: dict[str, Any]) -> str:
    """Returns what chose the epoch: one of the user's metrics, or one of ours."""
    name = train["select_by"]
    return name if name in train.get("metrics", ()) else target_in(summary).criterion(name)


def _measure(summary: dict[str, Any], train: dict[str, Any]) -> str:
    name = criterion_of(summary, train)
    return name.replace("_", " ") + f" per {train['select_per']}" * (name not in train.get("metrics", ()))


def _start(summary: dict[str, Any]) -> Iterator[str]:
    model, train = summary["config"]["model"], summary["config"]["train"]
    if model.get("start"):
        known = "may have" if summary["unverified"] else "had not"
        yield f"Training started from saved weights, which {known} learned from the test trials."
    if epochs := train.get("pretrain_epochs"):
        yield f"Each person's networks first learned from the other people for {epochs} epochs."
    if frozen := model.get("freeze"):
        yield f"The weights of {_listed(list(frozen))} then stayed fixed."


def _model(candidate: dict[str, Any], cite: Cite) -> str:
    given = {key: value for key, value in candidate["options"].items() if key not in _FROM_DATA}
    options = ", ".join(f"{key.replace('_', ' ')}: {value}" for key, value in given.items())
    paper = f" {cite(candidate['paper'] + '.')}" if candidate["paper"] else ""
    return f"{candidate['model']}{f' ({options})' * bool(options)}{paper}"


def _balance(protocol: str, *, has_classes: bool) -> Iterator[str]:
    if protocol == "chronological":
        if has_classes:
            yield "Training trials were left out so that all of a person's sessions had the same number of each class."
    elif has_classes:
        yield "Where a fold held out one class, trials of the others were left out of its training in proportion."
    else:
        yield "Where a fold held out part of a set of ratings, it left out one that mirrored it, to keep their mean."


def _evaluation(summary: dict[str, Any], cite: Cite) -> Iterator[str]:
    folds, keys = len(summary["folds"]), summary["config"]["protocol"]
    protocol = _PROTOCOLS[keys["name"]].format(**keys)
    yield (
        f"Models were evaluated {protocol}{f' ({folds} folds)' * (folds > 1)}, "
        "with every trial wholly in the training, validation or test set."
    )
    if design := summary.get("design"):
        yield describe_label(design["label_level"], design["exceptions"], identification=design["identification"])
    if keys.get("balance"):
        yield from _balance(keys["name"], has_classes=bool(summary["class_names"]))
    if (statistics := summary["statistics"]) is None:
        return
    if within := statistics.get("within"):
        centred = ", after centring within each session" * (within == "session")
        yield f"The score is the mean over subjects of Pearson's correlation of predictions and labels{centred}."
    units = count_units(statistics["units"], statistics["unit"])
    if design:
        stimuli = f" and {statistics['stimuli']} stimuli" if "stimuli" in statistics else ""
        yield f"The interval and the two-sided test against chance come from one t statistic over {units}{stimuli}."
    else:
        test = "t-test" if statistics["over"] == "subjects" else "test that permutes their labels"
        yield f"The interval is a bootstrap over {units}, and chance was tested by a one-sided {test}."
    if statistics["corrected_for_shared_training"]:
        yield f"Because the folds share training data, both assume twice the variance {cite(_CORRECTION)}."
    if controls := statistics.get("controls"):
        yield "We checked whether the labels leaned with person, session, stimulus, time or the recordings' properties."
        if "movement" in controls.get("scores", ()):
            yield "Movement was a control, and no input."
        if controls["leans"]:
            causes = describe_causes(controls["leans"])
            yield f"The test was repeated with {causes} regressed out of labels and predictions {cite(_CONDITIONAL)}."
    if full := statistics.get("permutation_test"):
        yield f"The score was tested against {len(full['scores'])} retrainings on permuted labels {cite(_PERMUTATION)}."


def _listed(items: list[str]) -> str:
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)
