import structmdp as sm


def test_every_public_name_can_be_imported():
    from structmdp.verify import Claim

    assert Claim is sm.verify.Claim
    assert all(getattr(sm, name) is not None for name in sm.__all__)
