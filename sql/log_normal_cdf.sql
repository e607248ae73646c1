list_transform([$z], lambda ivframe_z: list_transform([1e0 - 1e1 / (abs(ivframe_z) + 5e0)],
    lambda ivframe_t: list_transform([ln(($polynomial) / (1e0 + abs(ivframe_z))) - ivframe_z * ivframe_z / 2e0],
        lambda ivframe_l: CASE WHEN ivframe_z <= 0 THEN ivframe_l
            WHEN ivframe_l < -11 THEN -exp(ivframe_l) - exp(2 * ivframe_l) / 2 - exp(3 * ivframe_l) / 3
            ELSE ln(1e0 - exp(ivframe_l)) END)[1])[1])[1]
