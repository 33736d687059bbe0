def test_a_ring_survives_a_cut(tcamlab_network):
    net = tcamlab_network(topo="ring:4", profile="bcm-1.0", routing="fabric")
    assert net.ping("h1", "h2") > net.ping("h1", "h2")
    net.set_link("s1", "s2", up=False)
    net.settle()
    assert net.ping("h1", "h2")
