"""How many fields the frames share, and how stiff each is. These are the choices of a series' solve."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.tensors import from_host

FIRST_RANK, MOST_RANK = 5, 16
FIRST_FREEDOMS = 100.0  # a guess of γ that errs on the stiff side: CG is slow to undo what a weak weight lets in
# Errors of the model recur from frame to frame, so each unknown that the data decide is charged this many
# measurements, both in a field's weight and in the test that it must pass. Noise alone can earn 2.
CHARGE = 3.0
WEIGHT_STEP, WEIGHT_RANGE = 10.0, (1e-2, 1e12)


@dataclass(frozen=True, eq=False)
class Modes:
    """Frame k has the unknowns `curves[k] @ fields`. Each curve has a mean square of 1, and each field a weight."""

    curves: Tensor
    fields: Tensor
    weights: Tensor

    @classmethod
    def leading(cls, unknowns: Tensor) -> "Modes":
        """The principal parts of all frames' `unknowns` (frames, size)."""
        curves = leading_curves(unknowns, FIRST_RANK)
        fields = curves.T @ unknowns / len(curves)
        return cls(curves, fields, (FIRST_FREEDOMS / fields.square().sum(1)).clamp(*WEIGHT_RANGE))

    @property
    def has_room(self) -> bool:
        return len(self.fields) < min(len(self.curves), MOST_RANK)

    def with_curve(self, curve: Tensor, weight: Tensor) -> "Modes":
        """Add the part of `curve` that is new, with a field of zero and this `weight`."""
        rest = curve - self.curves @ (self.curves.T @ curve) / len(curve)
        if not self.has_room or rest.norm() <= 1e-3 * curve.norm():
            return self
        return Modes(
            torch.cat([self.curves, rest[:, None] * (math.sqrt(len(rest)) / rest.norm())], 1),
            torch.cat([self.fields, torch.zeros_like(self.fields[:1])]),
            torch.cat([self.weights, weight[None]]),
        )

    def revised(self, freedoms: Tensor, matrices: Tensor) -> "Modes":
        """Make the curves and the fields orthogonal, choose the weights anew, and drop what the data do not support.

        `freedoms` is each field's γ, and `matrices` (frames, rank, rank) are the frames' Gauss–Newton matrices for
        their curves. The weights are MacKay's, γ / ‖field‖², but for the charge.
        """
        count, fields = len(self.curves), self.fields
        curves, gram, grams, counts, weights = (
            array.cpu().double().numpy() for array in (self.curves, fields @ fields.T, matrices, freedoms, self.weights)
        )
        basis, triangle = np.linalg.qr(curves / math.sqrt(count))
        energies, turn = (part[..., ::-1] for part in np.linalg.eigh(triangle @ gram @ triangle.T))
        curves, mixing = basis @ turn * math.sqrt(count), turn.T @ triangle
        curves, mixing = _upright(curves, mixing)
        shares = mixing**2 / (mixing**2).sum(1, keepdims=True).clip(min=1e-300)
        counts, weights = (shares @ counts).clip(min=0.5), np.exp(shares @ np.log(weights))
        wanted = CHARGE * counts / energies.clip(min=1e-30)
        weights = wanted.clip(weights / WEIGHT_STEP, weights * WEIGHT_STEP).clip(*WEIGHT_RANGE)
        effects = np.einsum("ki,kij,kj->ij", curves, mixing @ grams @ mixing.T, curves)
        kept = _supported(effects, CHARGE * (counts + count))
        new_fields = from_host(mixing[kept], fields) @ fields
        return Modes(from_host(curves[:, kept], fields), new_fields, from_host(weights[kept], fields))


def leading_curves(rows: Tensor, count: int) -> Tensor:
    """The first left singular vectors of `rows` (frames, size), each with a mean square of 1."""
    if len(rows) > rows.shape[1]:
        vectors = np.linalg.svd(rows.cpu().numpy(), full_matrices=False)[0]
    else:
        vectors = np.linalg.eigh((rows @ rows.T).cpu().double().numpy())[1][:, ::-1]
    return from_host(vectors[:, :count] * math.sqrt(len(rows)), rows)


def _upright(curves: np.ndarray, mixing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fix the signs, so that each curve's largest swing is upward."""
    signs = np.where(curves.max(0) >= -curves.min(0), 1.0, -1.0)
    return curves * signs, mixing * signs[:, None]


def _supported(effects: np.ndarray, prices: np.ndarray) -> list[int]:
    """Drop the weakest mode while the part of its effect on the data that no other has is below its price.

    `effects` is the Gram matrix of the modes' effects, in units of the noise. One mode always stays.
    """
    kept = list(range(len(prices)))
    while len(kept) > 1:
        among = effects[np.ix_(kept, kept)]
        own = 1 / np.linalg.inv(among + np.diag(1e-6 * among.diagonal() + 1e-6)).diagonal()
        weakest = int((own / prices[kept]).argmin())
        if own[weakest] > prices[kept[weakest]]:
            break
        del kept[weakest]
    return kept
