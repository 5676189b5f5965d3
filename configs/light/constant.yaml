defaults: [dark, _self_]

shape: constant
