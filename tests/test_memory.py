import torch

from torch_bls.memory import Recycler


def test_a_matrix_is_lent_again_only_when_no_view_of_it_is_left():
    recycler, like = Recycler(), (30, 20, torch.float32)
    view = recycler.take(*like).fill_(1)[5:].detach().numpy()
    other = recycler.take(*like).fill_(2)
    assert (view == 1).all()
    del view
    assert (recycler.take(*like) == 1).all() and (other == 2).all()
    assert recycler.take(7, 20, torch.float32).shape == (7, 20)
