# @package _global_
tissue: null  # or slice, lobes, bernard_slice or bernard_lobes
fluctuations: {}  # coloured noise, such as +fluctuations.K={sd:0.03,correlation_time:12}
common_noise: false  # whether all cells of a network feel the same white noise
