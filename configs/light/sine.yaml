defaults: [dark, _self_]

shape: sine
