name: napari-sparse
display_name: napari-sparse
visibility: public
categories: [Image Processing, Segmentation, Measurement, Visualization, IO]
contributions:
  commands:
    - id: napari-sparse.phase
      title: Phase
      python_name: napari_sparse.widgets.phase:PhaseWidget
    - id: napari-sparse.segmentation
      title: Segment cells
      python_name: napari_sparse.widgets.segmentation:SegmentationWidget
    - id: napari-sparse.deconvolution
      title: Deconvolve
      python_name: napari_sparse.widgets.deconvolution:DeconvolutionWidget
    - id: napari-sparse.flow
      title: Flow
      python_name: napari_sparse.widgets.flow:FlowWidget
    - id: napari-sparse.unmixing
      title: Unmix
      python_name: napari_sparse.widgets.unmixing:UnmixingWidget
    - id: napari-sparse.coherent
      title: Coherent imaging
      python_name: napari_sparse.widgets.coherent:CoherentWidget
    - id: napari-sparse.mri
      title: MRI
      python_name: napari_sparse.widgets.mri:MriWidget
    - id: napari-sparse.ct
      title: CT
      python_name: napari_sparse.widgets.ct:CtWidget
    - id: napari-sparse.defocused_cells
      title: Open the simulated sample defocused cells
      python_name: napari_sparse.samples.phase:defocused_cells
    - id: napari-sparse.growing_cells
      title: Open the simulated sample growing cells
      python_name: napari_sparse.samples.growth:growing_cells
    - id: napari-sparse.culture_phase
      title: Open the simulated sample phase of a culture
      python_name: napari_sparse.samples.growth:culture_phase
    - id: napari-sparse.widefield_image
      title: Open the simulated sample widefield image
      python_name: napari_sparse.samples.deconvolution:widefield_image
    - id: napari-sparse.widefield_stack
      title: Open the simulated sample widefield stack
      python_name: napari_sparse.samples.deconvolution:widefield_stack
    - id: napari-sparse.vortices_with_gaps
      title: Open the simulated sample vortices with gaps
      python_name: napari_sparse.samples.flow:vortices_with_gaps
    - id: napari-sparse.tube_and_torus
      title: Open the simulated sample tube and torus
      python_name: napari_sparse.samples.flow:tube_and_torus
    - id: napari-sparse.photon_sieve
      title: Open the simulated sample photon sieve
      python_name: napari_sparse.samples.unmixing:photon_sieve
    - id: napari-sparse.bleed_through
      title: Open the simulated sample bleed through
      python_name: napari_sparse.samples.unmixing:bleed_through
    - id: napari-sparse.rough_object
      title: Open the simulated sample rough object
      python_name: napari_sparse.samples.coherent:rough_object
    - id: napari-sparse.transparent_object
      title: Open the simulated sample transparent object
      python_name: napari_sparse.samples.coherent:transparent_object
    - id: napari-sparse.radial_lines
      title: Open the simulated sample radial lines
      python_name: napari_sparse.samples.mri:radial_lines
    - id: napari-sparse.eight_coils
      title: Open the simulated sample eight coils
      python_name: napari_sparse.samples.mri:eight_coils
    - id: napari-sparse.few_angles
      title: Open the simulated sample few angles
      python_name: napari_sparse.samples.ct:few_angles
    - id: napari-sparse.get_reader
      title: Open a calibrated image or a vector field
      python_name: napari_sparse.io.napari_reader:get_any_reader
    - id: napari-sparse.write_image
      title: Save an image with its calibration and recipe
      python_name: napari_sparse.io.napari_writer:write_image
    - id: napari-sparse.write_channels
      title: Save images as the channels of one file
      python_name: napari_sparse.io.napari_writer:write_channels
    - id: napari-sparse.write_labels
      title: Save labels with their calibration and recipe
      python_name: napari_sparse.io.napari_writer:write_labels
    - id: napari-sparse.write_vectors
      title: Save the whole field of a flow
      python_name: napari_sparse.io.napari_writer:write_vectors
  widgets:
    - command: napari-sparse.phase
      display_name: Phase
    - command: napari-sparse.segmentation
      display_name: Segment cells
    - command: napari-sparse.deconvolution
      display_name: Deconvolve
    - command: napari-sparse.flow
      display_name: Flow
    - command: napari-sparse.unmixing
      display_name: Unmix
    - command: napari-sparse.coherent
      display_name: Coherent imaging
    - command: napari-sparse.mri
      display_name: MRI
    - command: napari-sparse.ct
      display_name: CT
  sample_data:
    - command: napari-sparse.defocused_cells
      key: defocused_cells
      display_name: "Phase: defocus stack of cells"
    - command: napari-sparse.growing_cells
      key: growing_cells
      display_name: "Phase: growing cells (time-lapse)"
    - command: napari-sparse.culture_phase
      key: culture_phase
      display_name: "Segment: phase of a culture"
    - command: napari-sparse.widefield_image
      key: widefield_image
      display_name: "Deconvolve: widefield image"
    - command: napari-sparse.widefield_stack
      key: widefield_stack
      display_name: "Deconvolve: widefield stack"
    - command: napari-sparse.vortices_with_gaps
      key: vortices_with_gaps
      display_name: "Flow: vortices with gaps"
    - command: napari-sparse.tube_and_torus
      key: tube_and_torus
      display_name: "Flow: tube and torus"
    - command: napari-sparse.photon_sieve
      key: photon_sieve
      display_name: "Unmix: spectral imager"
    - command: napari-sparse.bleed_through
      key: bleed_through
      display_name: "Unmix: channels that bleed through"
    - command: napari-sparse.rough_object
      key: rough_object
      display_name: "Coherent: hologram of a rough plate"
    - command: napari-sparse.transparent_object
      key: transparent_object
      display_name: "Coherent: hologram of beads"
    - command: napari-sparse.radial_lines
      key: radial_lines
      display_name: "MRI: radial k-space"
    - command: napari-sparse.eight_coils
      key: eight_coils
      display_name: "MRI: eight coils"
    - command: napari-sparse.few_angles
      key: few_angles
      display_name: "CT: sinogram of 45 angles"
  readers:
    - command: napari-sparse.get_reader
      accepts_directories: true
      # With "*.csv" and "*.npy", napari would ask which reader to use for its own tables and for
      # plain arrays. The widgets' Open button reads those; "*_flow.csv" is what a batch writes.
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.lsm", "*.stk", "*.zarr", "*.czi", "*.nd2", "*.lif", "*.dv",
        "*.r3d", "*.npz", "*.mat", "*.h5", "*.hdf5", "*.hdf", "*.nc", "*.nc4", "*.nii", "*.nii.gz",
        "*.cfl", "*.mrd", "*.vtk", "*.vti", "*.vtr", "*.vts", "*.flo", "*.vec", "*.v3d", "*.jvc",
        "*.tec", "*.txt", "*.tsv", "*.dat", "*.vc7", "*.im7", "*.flow.csv", "*_flow.csv",
        "*.flow.npy",
      ]
  writers:
    - command: napari-sparse.write_image
      display_name: calibrated image
      layer_types: [image]
      filename_extensions: [.ome.tif, .ome.tiff, .tif, .tiff, .ome.zarr, .zarr, .npz, .npy]
    - command: napari-sparse.write_channels
      display_name: calibrated channels
      layer_types: ["image{2,64}"]
      filename_extensions: [.ome.tif, .ome.tiff, .tif, .tiff, .ome.zarr, .zarr, .npz]
    - command: napari-sparse.write_labels
      display_name: calibrated labels
      layer_types: [labels]
      filename_extensions: [.ome.tif, .ome.tiff, .tif, .tiff, .ome.zarr, .zarr, .npz, .npy]
    - command: napari-sparse.write_vectors
      display_name: whole flow
      layer_types: [vectors]
      filename_extensions: [.npz, .csv, .vti, .npy, .tif, .zarr]
