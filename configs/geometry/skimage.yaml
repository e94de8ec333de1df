# A sinogram just as skimage.transform.radon returns it: (bins, views).
name: skimage
