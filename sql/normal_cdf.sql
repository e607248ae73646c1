list_transform([$z], lambda ivframe_z: list_transform([1e0 - 1e1 / (abs(ivframe_z) + 5e0)],
    lambda ivframe_t: CASE WHEN ivframe_z > 0 THEN 1e0 ELSE 0e0 END
        + CASE WHEN ivframe_z > 0 THEN -1e0 ELSE 1e0 END
        * exp(-ivframe_z * ivframe_z / 2e0) / (1e0 + abs(ivframe_z)) * ($polynomial))[1])[1]
