"""Lays out --help: flags in groups, the usual ones first, and then examples."""

from typing import Any

import click

GROUPS = {
    "Start here": "output preset strength sigma preview noisy vary",
    "Files": (
        "overwrite resume dry_run log ending quality dtype dataset max_megapixels "
        "as_json seed quiet"
    ),
    "Video": "codec crf",
    "The data": (
        "sequence noise noise_model mosaic mask guide data_range channel_axis batch_axis time_axis"
    ),
    "The filter, where a preset will not do": (
        "chroma_strength remove_outliers "
        "patch_radius search_radius h prune aggregation center_weight patch_sigma subtract_noise "
        "iterations step search overlap locality adapt"
    ),
    "The machine": "backend workers devices threads shard scheduler",
    "Help": "help",
}
STREAMED = "Zarr and OME-Zarr, HDF5, NeXus and netCDF-4, and video such as MP4, MKV, MOV and Y4M"


class Grouped(click.Command):
    def __init__(
        self, *arguments: Any, examples: str, lists_formats: bool = False, **more: Any
    ) -> None:
        super().__init__(*arguments, **more)
        self.examples, self.lists_formats = examples, lists_formats

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {flag.name: flag.get_help_record(ctx) for flag in self.get_params(ctx)}
        for title, names in GROUPS.items():
            if rows := [record for name in names.split() if (record := records.get(name))]:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=26)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.lists_formats:
            from ..io.formats import FORMATS

            with formatter.section("Formats"):
                titles = dict.fromkeys(format.title for format in FORMATS)
                formatter.write_text(f"{', '.join(titles)}, {STREAMED}.")
        with formatter.section("Examples"):
            for line in self.examples.splitlines():
                formatter.write(f"  {line}\n")
