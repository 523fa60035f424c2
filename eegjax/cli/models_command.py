"""List the models, with their sizes and papers."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the flags that describe the data, on which a model's number of parameters depends."""
    parser.add_argument("--channels", type=int, default=32, help="default: 32")
    parser.add_argument("--samples", type=int, default=256, help="per window; default: 256")
    parser.add_argument("--sfreq", type=float, default=128.0, help="default: 128")
    parser.add_argument("--classes", type=int, default=2, help="default: 2")


def run(arguments: argparse.Namespace) -> None:
    """Prints one line for each model."""
    from eegjax.errors import UserError
    from eegjax.models.registry import NETWORKS, TRIVIAL_MODELS, build_network, count_parameters

    shape = (arguments.channels, arguments.samples)
    if not all(value > 0 for value in (*shape, arguments.sfreq, arguments.classes)):
        raise UserError("--channels, --samples, --sfreq and --classes must be above 0.")
    window = f"{arguments.channels} channels x {arguments.samples} samples at {arguments.sfreq:g} Hz"
    print(f"Parameters for {window} and {arguments.classes} classes")
    for name, network in NETWORKS.items():
        try:
            model = build_network(
                name, num_classes=arguments.classes, sfreq=arguments.sfreq, window_shape=shape, options={}
            )
        except UserError as error:
            print(f"{name:16}{'-':>11}  {error}")
            continue
        print(f"{name:16}{count_parameters(model, shape):>11,}  {getattr(network, 'paper', '')}")
    print(f"{'recipe':16}{'-':>11}  The average of two lda and one logistic")
    for name in TRIVIAL_MODELS:
        print(f"{name:16}{0:>11}  A trivial baseline")
