"""Mazu's techniques for shortening updates (He et al., sections 5 and 6). The planners are pure."""
