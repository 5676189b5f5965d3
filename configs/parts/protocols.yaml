# @package _global_
protocols: []  # such as [{parameter:K,value:0.3,start:84,stop:168}]
