from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.split import split_by_subject


def test_a_named_subject_is_held_out_with_its_copy():
    data = default_config().data
    data.validation_subjects = "a"
    split = split_by_subject(["a", "copy", "b"], ["0f", "0f", "f0"], data)
    assert split.validation.tolist() == [0, 1] and split.training.tolist() == [2]
