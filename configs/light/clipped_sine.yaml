defaults: [dark, _self_]

shape: clipped_sine
