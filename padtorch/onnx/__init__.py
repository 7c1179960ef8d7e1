"""Export to ONNX. A traced graph is rewritten on real numbers, so no method is written twice."""
