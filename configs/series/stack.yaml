# data.sinogram is one array (frames, views, ...).
name: stack
