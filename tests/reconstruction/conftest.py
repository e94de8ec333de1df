import pytest
import torch


@pytest.fixture
def gain():
    """The decibels by which an image is nearer to the target than the template is."""

    def decibels(image, template, target):
        return float(20 * torch.log10((template - target).norm() / (image - target).norm()))

    return decibels
