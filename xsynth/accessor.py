"""``ds.synth``: each method hands its object to the library."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

import xarray as xr
from numpy.typing import DTypeLike

from xsynth.docstrings import documented
from xsynth.models.base import Model
from xsynth.models.ilich import Ilich
from xsynth.models.kirsch import Kirsch
from xsynth.record.reading import MissingValues

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


@xr.register_dataset_accessor("synth")
@xr.register_dataarray_accessor("synth")
class SynthAccessor(Generic[Data]):
    """Generate ensembles from a record, and work with them."""

    def __init__(self, obj: Data) -> None:
        self._obj: Data = obj

    @documented
    def kirsch(
        self,
        *,
        n_realizations: int = 1,
        n_years: int | None = None,
        seed: int | str | None = None,
        chunks: int | str = "auto",
        start_year: int | None = None,
        dtype: DTypeLike = "float64",
        first_realization: int = 0,
        freq: str | None = None,
        variables: str | Sequence[str] | None = None,
        aggregate: str | Mapping[str, str] = "auto",
        year_start_month: int = 1,
        zero_threshold: float | Mapping[str, float] = 0,
        missing_values: MissingValues = None,
        min_coverage: float = 0.9,
        log_transform: bool | str | Mapping[str, bool | str] = "auto",
        normal_scores: bool | Mapping[str, bool] = True,
        matrix_repair_method: str = "spectral",
        drought_quantile: float = 0.2,
        drought_weight: float = 1,
    ) -> Data:
        """Fit `xsynth.Kirsch` to this record and generate an ensemble.

        Parameters
        ----------
        {generating}
        {reading}
        {kirsch}

        Returns
        -------
        {ensemble}

        Examples
        --------
        >>> import xsynth
        >>> ens = xsynth.example().synth.kirsch(n_realizations=100, n_years=50, seed=1)
        >>> dict(ens.streamflow.sizes)
        {'realization': 100, 'time': 600, 'site': 4}
        """
        return _fit_and_generate(Kirsch, **locals())

    @documented
    def ilich(
        self,
        *,
        n_realizations: int = 1,
        n_years: int | None = None,
        seed: int | str | None = None,
        chunks: int | str = "auto",
        start_year: int | None = None,
        dtype: DTypeLike = "float64",
        first_realization: int = 0,
        freq: str | None = None,
        variables: str | Sequence[str] | None = None,
        aggregate: str | Mapping[str, str] = "auto",
        year_start_month: int = 1,
        zero_threshold: float | Mapping[str, float] = 0,
        missing_values: MissingValues = None,
        min_coverage: float = 0.9,
        match: str = "values",
        refine: int = 32,
        transition_lags: int = 2,
        annual_lags: int | None = None,
        tolerance: float = 0.002,
        dry_year_fraction: float | Mapping[str, float] = 0,
        wet_year_fraction: float | Mapping[str, float] = 0,
        matrix_repair_method: str = "spectral",
    ) -> Data:
        """Fit `xsynth.Ilich` to this record and generate an ensemble.

        Parameters
        ----------
        {generating}
        {reading}
        {ilich}

        Returns
        -------
        {ensemble}

        Examples
        --------
        >>> import xsynth
        >>> ens = xsynth.example().synth.ilich(n_realizations=100, n_years=50, seed=1)
        >>> dict(ens.streamflow.sizes)
        {'realization': 100, 'time': 600, 'site': 4}
        """
        return _fit_and_generate(Ilich, **locals())


def _fit_and_generate(method: Any, self: SynthAccessor[Data], **options: Any) -> Data:
    generating = {name: options.pop(name) for name in Model.generate.__kwdefaults__ or {}}
    return method.fit(self._obj, **options).generate(**generating)
