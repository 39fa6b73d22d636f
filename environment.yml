# From the top of the checkout:  conda env create -f environment.yml
name: cem-dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpi4py
  - mpich
  - c-compiler
  - cffi>=1.16
  - h5py>=3.11
  - matplotlib-base>=3.8.4
  - numpy>=2
  - pint>=0.24.4
  - pydantic>=2.7
  - rich>=13.8
  - scipy>=1.13
  - setuptools
  - threadpoolctl>=3.5
  - tomli-w>=1
  - pip
  - pip:
      - resfo>=4.2
      - --editable .
