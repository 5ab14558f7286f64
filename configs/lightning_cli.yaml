# Adds the callback to any LightningCLI program:
#   python train.py fit --config your.yaml --config configs/lightning_cli.yaml
trainer:
  callbacks+:  # the + keeps the callbacks that you already have
    - class_path: torchmanifold.ManifoldCallback
      init_args:
        layers: null  # chosen automatically; or a list of names, globs and "type:ReLU"
        analyses:
          glue: {n_draws: 200, shuffle_control: true}
          hebbian: {n_train: 100}
          local_fci: {}
        every_n_epochs: 1
        baseline: true
        samples_per_class: 40
        output_dir: results/manifolds
