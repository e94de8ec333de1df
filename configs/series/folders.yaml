# data.sinogram is a folder with a numbered folder or file for each frame.
name: folders
