import pytest
import yaml

TEXT = "# α as in Table 1\nmodel:\n  K: 1\n  D: 1e-2\n  n: 12\n  initial: {y: {mean: 1}}\n"


def composed(meanfield, *arguments):
    run = meanfield("solve", *arguments, "--cfg", "job")
    assert run.code == 0, run.err
    return yaml.safe_load(run.out)


def assert_taken(config):
    model = config["model"]
    assert (model["K"], model["D"], model["n"], model["alpha"]) == (1, 0.01, 12, 1.8)
    assert model["initial"]["y"] == {"mean": 1, "variance": 0.02}


@pytest.mark.parametrize("name", ["my run.yaml", "solve.yaml", "run.yml"])
@pytest.mark.parametrize("defaults", ["", "defaults: [solve, _self_]\n"])
def test_relative_and_absolute_paths_with_spaces(meanfield, tmp_path, name, defaults):
    file = tmp_path / "my configs" / name
    file.parent.mkdir()
    file.write_text(defaults + TEXT, encoding="utf-8")
    for arguments in (
        ["--config-name", f"my configs/{name}"],
        ["-cn", file],
        ["--config-path", "my configs", "--config-name", file.stem],
        ["--config-dir", file.parent, "--config-name", name],
    ):
        config = composed(meanfield, "time.end=5", *arguments, "grid.cells=8")
        assert_taken(config)
        assert (config["time"]["end"], config["grid"]["cells"]) == (5, 8)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("cp1253"),
        TEXT.replace("\n", " \t\n").encode(),
    ],
    ids=["bom", "utf-16", "code page", "trailing blanks"],
)
def test_files_as_editors_save_them(meanfield, tmp_path, content):
    (tmp_path / "run.yaml").write_bytes(content)
    assert_taken(composed(meanfield, "-cn", "run.yaml"))


def test_a_printed_configuration_can_be_used_again(meanfield, tmp_path):
    printed = meanfield("solve", "model.K=0.3", "scheme.diffusion=central", "--cfg", "job").out
    (tmp_path / "again.yaml").write_text(printed)
    assert composed(meanfield, "-cn", "again.yaml") == yaml.safe_load(printed)


def test_a_file_chooses_among_the_groups(meanfield, tmp_path):
    (tmp_path / "run.yaml").write_text(
        "model: gonze\nwiring: {kind: nearest, radius: 2}\nlight: {shape: square, day: 8}\n"
        "diversity: {time_scale: {sd: 5e-2}}\n"
    )
    config = yaml.safe_load(meanfield("simulate", "-cn", "run.yaml", "--cfg", "job").out)
    assert (config["model"]["nuc"], config["wiring"]["radius"], config["light"]["day"]) == (
        0.4,
        2,
        8,
    )
    assert config["diversity"] == {"time_scale": {"sd": 0.05}}


def test_a_config_group_of_the_users_own(meanfield, tmp_path):
    (tmp_path / "mine" / "model").mkdir(parents=True)
    (tmp_path / "mine" / "model" / "weak.yaml").write_text("defaults: [goodwin, _self_]\nK: 0.1\n")
    assert composed(meanfield, "--config-dir", "mine", "model=weak")["model"]["K"] == 0.1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("model: {k: 1}", "model.k is not a key; did you mean K?"),
        ("model:\n  K: 0,5", "model.K"),
        ("model:\n\tK: 1", "line 2"),
        ("model: {K: 1}\nmodel: {D: 1}", "duplicate key"),
        ("- 1\n- 2", "empty or not YAML"),
        ("defaults: 3", "defaults"),
        ("a: " + "[" * 5000, "nest at most"),
        ("a: &a [1]\nb: [" + "*a," * 100 + "]", "aliases"),
        ("#" * 300_000, "larger than"),
    ],
    ids=range(9),
)
def test_bad_files_get_one_message(meanfield, tmp_path, content, message):
    (tmp_path / "run.yaml").write_text(content)
    run = meanfield("solve", "-cn", "run.yaml")
    assert run.code == 2 and message in run.err and len(run.err.splitlines()) == 1
