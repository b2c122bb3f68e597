"""What the rotation and the paper's protocol share: the upload and the certificate."""
