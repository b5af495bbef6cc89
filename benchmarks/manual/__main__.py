"""Remake the manual's figures and tables: `make figures`, or `make figures ONLY="NAME ..."`."""

import sys

import taskcomm_jax as tc
from manual import pages
from manual.contents import PARTS, TABLES, chosen_parts
from manual.inputs import MissingData


def remake(names):
    """Run these parts. Returns a line for each that could not run, with the reason."""
    left_out = []
    for name in names:
        print(f"\n==== {name}", flush=True)
        try:
            PARTS[name]()
        except (MissingData, tc.InputError) as error:  # The second includes a failed download.
            left_out.append(f"{name}: {error}")
            print(error, flush=True)
    return left_out


def main():
    try:
        names = chosen_parts(sys.argv[1:])
    except LookupError as error:
        sys.exit(f"Error: {error}")
    tc.use_all_cores()
    try:
        left_out = remake(names)
    finally:  # After Ctrl-C too, the pages agree with the CSV files.
        pages.rewrite(TABLES)
    print("\nThe prose quotes some of the numbers. Check it against `git diff docs`.")
    if left_out:
        sys.exit("\n  ".join(["These parts were not remade:", *left_out]))


if __name__ == "__main__":
    main()
