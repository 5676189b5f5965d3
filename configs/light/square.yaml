defaults: [dark, _self_]

shape: square
